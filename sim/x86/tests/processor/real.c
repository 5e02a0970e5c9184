// Runs cases on the real processor. real.rs describes the records that it reads and writes.
//
// Every case ends in a signal. The handler copies the state out of the signal's frame, puts the
// next case there, and returns into it.

#define _GNU_SOURCE
#include <asm/prctl.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    PAGE_BYTES = 4096,
    INT3 = 0xcc,
    BATCH_SECONDS_MAX = 60,
    // Places in the standard format of xsave.
    LEGACY_BYTES = 416,
    COMPONENTS_AT = 512,
    UPPER_HALVES_AT = 576,
    X87_SSE_AVX = 7,
};

struct record {
    uint64_t general[16];
    uint64_t rip;
    uint64_t rflags;
    uint64_t trap;
    uint64_t fault_address;
    uint64_t window;
    uint64_t window_bytes;
    uint64_t code_bytes;
    uint8_t legacy[LEGACY_BYTES];
    uint8_t upper_halves[256];
    // The window's contents, the code, and padding to a multiple of 8 bytes.
    uint8_t rest[];
};

static const int GENERAL[16] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP,
                                REG_RSI, REG_RDI, REG_R8,  REG_R9,  REG_R10, REG_R11,
                                REG_R12, REG_R13, REG_R14, REG_R15};

static _Alignas(struct record) uint8_t batch[BATCH_BYTES_MAX];
static uint64_t batch_bytes;
static uint64_t done_bytes;
static uint8_t signal_stack[1 << 17];

// The cases have their own fs, so this avoids the C library's wrappers, which use thread-local
// data.
static void transfer(long call, int file, void *bytes, uint64_t count) {
    for (uint64_t done = 0; done < count;) {
        long moved = syscall(call, file, (uint8_t *)bytes + done, count - done);
        if (moved <= 0) {
            syscall(SYS_exit_group, 0);
        }
        done += moved;
    }
}

static void load(const struct record *record, mcontext_t *context) {
    uint8_t *saved = (uint8_t *)context->fpregs;
    for (int nth = 0; nth < 16; nth++) {
        context->gregs[GENERAL[nth]] = record->general[nth];
    }
    context->gregs[REG_RIP] = record->rip;
    context->gregs[REG_EFL] = record->rflags;
    memcpy(saved, record->legacy, LEGACY_BYTES);
    memcpy(saved + UPPER_HALVES_AT, record->upper_halves, sizeof record->upper_halves);
    saved[COMPONENTS_AT] |= X87_SSE_AVX;
    memcpy((void *)record->window, record->rest, record->window_bytes);
    memcpy((void *)START, record->rest + record->window_bytes, record->code_bytes);
}

static void save(struct record *record, const mcontext_t *context, const siginfo_t *signal) {
    const uint8_t *saved = (const uint8_t *)context->fpregs;
    for (int nth = 0; nth < 16; nth++) {
        record->general[nth] = context->gregs[GENERAL[nth]];
    }
    record->rip = context->gregs[REG_RIP];
    record->rflags = context->gregs[REG_EFL];
    record->trap = context->gregs[REG_TRAPNO];
    record->fault_address = (uint64_t)signal->si_addr;
    memcpy(record->legacy, saved, LEGACY_BYTES);
    memcpy(record->upper_halves, saved + UPPER_HALVES_AT, sizeof record->upper_halves);
    memcpy(record->rest, (void *)record->window, record->window_bytes);
    memset((void *)record->window, 0, record->window_bytes);
    memset((void *)START, INT3, record->code_bytes);
}

static void switch_cases(int number, siginfo_t *signal, void *frame) {
    (void)number;
    mcontext_t *context = &((ucontext_t *)frame)->uc_mcontext;
    if (batch_bytes > 0) {
        struct record *record = (struct record *)(batch + done_bytes);
        save(record, context, signal);
        done_bytes += sizeof *record + (record->window_bytes + record->code_bytes + 7) / 8 * 8;
    }
    if (done_bytes == batch_bytes) {
        syscall(SYS_alarm, 0);
        transfer(SYS_write, STDOUT_FILENO, batch, batch_bytes);
        transfer(SYS_read, STDIN_FILENO, &batch_bytes, sizeof batch_bytes);
        transfer(SYS_read, STDIN_FILENO, batch, batch_bytes);
        done_bytes = 0;
        syscall(SYS_alarm, BATCH_SECONDS_MAX);
    }
    load((struct record *)(batch + done_bytes), context);
}

static void map(uint64_t address, uint64_t bytes, int protection) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    if (mmap((void *)address, bytes, protection, flags, -1, 0) == MAP_FAILED) {
        _exit(1);
    }
}

int main(void) {
    map(CODE, PAGE_BYTES, PROT_READ | PROT_WRITE | PROT_EXEC);
    memset((void *)CODE, INT3, PAGE_BYTES);
    map(DATA, DATA_BYTES, PROT_READ | PROT_WRITE);
    map(READ_ONLY, PAGE_BYTES, PROT_READ);

    stack_t stack = {.ss_sp = signal_stack, .ss_size = sizeof signal_stack};
    sigaltstack(&stack, NULL);
    struct sigaction action = {.sa_sigaction = switch_cases, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    const int signals[] = {SIGSEGV, SIGILL, SIGFPE, SIGBUS, SIGTRAP};
    for (size_t nth = 0; nth < sizeof signals / sizeof *signals; nth++) {
        sigaction(signals[nth], &action, NULL);
    }

    syscall(SYS_arch_prctl, ARCH_SET_GS, GS_BASE);
    syscall(SYS_arch_prctl, ARCH_SET_FS, FS_BASE);
    __builtin_trap();
}
