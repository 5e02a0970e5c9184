// Handlers of faults, their contexts and their stacks.
#include "check.h"
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>
#include <xmmintrin.h>

enum { PAGE = 4096, WAS_WRITE = 2, PAGE_FAULT = 14 };

static sigjmp_buf back;
static siginfo_t last;
static mcontext_t machine;
static char spare_stack[1 << 16];

// Asserts that a statement raises a signal with a code.
#define RAISES(statement, number, code)                                                            \
    do {                                                                                           \
        handle(number, escape, 0);                                                                 \
        if (sigsetjmp(back, 1) == 0) {                                                             \
            statement;                                                                             \
            _exit(1);                                                                              \
        }                                                                                          \
        assert(last.si_signo == number && last.si_code == code);                                   \
    } while (0)

static void handle(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    assert(sigaction(number, &action, NULL) == 0);
}

static void escape(int number, siginfo_t *info, void *context) {
    last = *info;
    machine = ((ucontext_t *)context)->uc_mcontext;
    siglongjmp(back, 1);
}

static char *new_page(int protection) {
    return mmap(NULL, PAGE, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static void bad_accesses_tell_their_address(void) {
    volatile char *page = new_page(PROT_READ);
    RAISES(page[5] = 1, SIGSEGV, SEGV_ACCERR);
    assert(last.si_addr == page + 5 && machine.gregs[REG_ERR] & WAS_WRITE);
    assert(machine.gregs[REG_TRAPNO] == PAGE_FAULT);
    RAISES(((void (*)(void))page)(), SIGSEGV, SEGV_ACCERR);
    assert(last.si_addr == page && machine.gregs[REG_RIP] == (greg_t)page);
    assert(munmap((void *)page, PAGE) == 0);
    RAISES(page[7], SIGSEGV, SEGV_MAPERR);
    assert(last.si_addr == page + 7 && !(machine.gregs[REG_ERR] & WAS_WRITE));
}

static void a_page_past_the_end_of_a_file_faults(void) {
    int file = open("file", O_RDWR | O_CREAT, 0600);
    assert(ftruncate(file, 1) == 0);
    volatile char *pages = mmap(NULL, 2 * PAGE, PROT_READ, MAP_SHARED, file, 0);
    assert(pages[PAGE - 1] == 0);
    RAISES(pages[PAGE], SIGBUS, BUS_ADRERR);
    assert(last.si_addr == pages + PAGE && ftruncate(file, 0) == 0);
    RAISES(pages[0], SIGBUS, BUS_ADRERR);
}

static void instructions_fault(void) {
    volatile int zero = 0, number = 7;
    RAISES(number /= zero, SIGFPE, FPE_INTDIV);
    assert((greg_t)last.si_addr == machine.gregs[REG_RIP]);
    RAISES(__asm__ volatile("ud2"), SIGILL, ILL_ILLOPN);
    RAISES(__asm__ volatile("int3"), SIGTRAP, SI_KERNEL);
    RAISES(__asm__ volatile("movaps %0, %%xmm0" ::"m"(*(new_page(PROT_READ) + 1))
                            : "xmm0"),
           SIGSEGV, SI_KERNEL);
    RAISES(abort(), SIGABRT, SI_TKILL);
}

static void unprotect(int number, siginfo_t *info, void *context) {
    assert(mprotect((void *)((long)info->si_addr & -PAGE), PAGE, PROT_READ | PROT_WRITE) == 0);
}

static void a_repaired_access_is_made_again(void) {
    int *counter = (int *)new_page(PROT_NONE);
    handle(SIGSEGV, unprotect, 0);
    assert(__atomic_add_fetch(counter, 3, __ATOMIC_SEQ_CST) == 3);
}

static void skip_and_answer(int number, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    registers[REG_RIP] += 2;
    registers[REG_RAX] += 1;
    assert(_MM_GET_ROUNDING_MODE() == _MM_ROUND_NEAREST);
    __asm__ volatile("pxor %%xmm5, %%xmm5" ::: "xmm5");
}

static void only_the_context_changes_registers(void) {
    long answer = 41, vector;
    char carry;
    handle(SIGILL, skip_and_answer, 0);
    _MM_SET_ROUNDING_MODE(_MM_ROUND_UP);
    __asm__ volatile("movq %0, %%xmm5; stc; ud2; setc %2; movq %%xmm5, %1"
                     : "+a"(answer), "=r"(vector), "=r"(carry)::"xmm5", "cc");
    assert(answer == 42 && vector == 41 && carry && _MM_GET_ROUNDING_MODE() == _MM_ROUND_UP);
    _MM_SET_ROUNDING_MODE(_MM_ROUND_NEAREST);
}

static void escape_from_spare_stack(int number, siginfo_t *info, void *context) {
    stack_t stack;
    assert((unsigned long)((char *)&stack - spare_stack) < sizeof spare_stack);
    assert(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_ONSTACK);
    FAILS(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL), EPERM);
    siglongjmp(back, 1);
}

static int descend(int depth) {
    volatile char frame[1000];
    frame[0] = depth;
    return depth < 0 ? 0 : descend(depth + 1) + frame[0];
}

static void *overflow(void *unused) {
    stack_t stack = {.ss_sp = spare_stack, .ss_size = sizeof spare_stack}, old;
    assert(sigaltstack(&stack, &old) == 0 && old.ss_flags == SS_DISABLE);
    if (sigsetjmp(back, 1) == 0)
        _exit(1 + descend(0));
    return NULL;
}

static void an_overflow_is_handled_on_another_stack(void) {
    pthread_t thread;
    pthread_attr_t attributes;
    FAILS(sigaltstack(&(stack_t){.ss_sp = spare_stack, .ss_size = 100}, NULL), ENOMEM);
    FAILS(sigaltstack(&(stack_t){spare_stack, 77, sizeof spare_stack}, NULL), EINVAL);
    assert(sigaltstack(&(stack_t){spare_stack, 0, sizeof spare_stack}, NULL) == 0);
    handle(SIGSEGV, escape_from_spare_stack, SA_ONSTACK);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 1 << 16);
    assert(pthread_create(&thread, &attributes, overflow, NULL) == 0);
    assert(pthread_join(thread, NULL) == 0);
}

int main(void) {
    bad_accesses_tell_their_address();
    a_page_past_the_end_of_a_file_faults();
    instructions_fault();
    a_repaired_access_is_made_again();
    only_the_context_changes_registers();
    an_overflow_is_handled_on_another_stack();
}
