/* The functions of crashbed.h that a driver may call. Each makes a system call that only the
 * simulator has, and does something plain when it runs natively. */
#define _GNU_SOURCE
#include <crashbed.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { ALLOCATE = 0x1000, RANDOM = 0x1004, SEQUENCE = 0x1008 };
enum { LINE_BYTES = 64, VOLATILE = 3 };

static long simulator(long number, uint64_t first, uint64_t second, uint64_t third) {
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third)
                     : "rcx", "r11", "memory");
    return number;
}

void *crashbed_volatile_alloc(size_t bytes) {
    long block = simulator(ALLOCATE, bytes, LINE_BYTES, VOLATILE);
    if (block != -ENOSYS)
        return (void *)block;
    void *plain;
    return posix_memalign(&plain, LINE_BYTES, bytes) ? NULL : memset(plain, 0, bytes);
}

uint64_t crashbed_sequence(void) {
    long sequence = simulator(SEQUENCE, 0, 0, 0);
    return sequence == -ENOSYS ? 0 : sequence;
}

uint64_t crashbed_random(uint64_t bound) {
    long drawn = simulator(RANDOM, bound, 0, 0);
    if (drawn != -ENOSYS)
        return drawn;
    return bound ? ((uint64_t)random() << 33 ^ (uint64_t)random() << 2 ^ random()) % bound : 0;
}
