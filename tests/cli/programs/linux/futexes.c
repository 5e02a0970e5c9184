// The operations of `futex`, without the library's locks around them.
#include "check.h"
#include <limits.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>

static _Atomic unsigned word, other;

static long futex(void *address, int operation, unsigned value, long fourth, void *second,
                  unsigned third) {
    return syscall(SYS_futex, address, operation, value, fourth, second, third);
}

static long wake(void *address, int most) { return futex(address, FUTEX_WAKE, most, 0, NULL, 0); }

// Returns once so many threads wait at an address. Moving them to where they are counts them.
static void await_waiters(void *address, int count) {
    while (futex(address, FUTEX_CMP_REQUEUE, 0, INT_MAX, address, 0) < count)
        usleep(100);
}

static pthread_t start(void *(*function)(void *), long argument) {
    pthread_t thread;
    assert(pthread_create(&thread, NULL, function, (void *)argument) == 0);
    return thread;
}

static void join(pthread_t thread) { assert(pthread_join(thread, NULL) == 0); }

static void *wait_with_bits(void *bits) {
    assert(futex(&word, FUTEX_WAIT_BITSET, 0, 0, NULL, (long)bits) == 0);
    return NULL;
}

static void bad_arguments_fail(void) {
    FAILS(futex(&word, FUTEX_WAIT, 1, 0, NULL, 0), EAGAIN);
    FAILS(futex((char *)&word + 1, FUTEX_WAIT, 0, 0, NULL, 0), EINVAL);
    FAILS(futex(NULL, FUTEX_WAIT, 0, 0, NULL, 0), EFAULT);
    FAILS(futex(&word, FUTEX_WAIT, 0, (long)&(struct timespec){0, 1000000000}, NULL, 0), EINVAL);
    FAILS(futex(&word, FUTEX_WAKE_BITSET, 1, 0, NULL, 0), EINVAL);
    FAILS(futex(&word, FUTEX_CMP_REQUEUE, 1, 1, &other, 1), EAGAIN);
    FAILS(futex(&word, FUTEX_REQUEUE, 1, -1, &other, 0), EINVAL);
    FAILS(futex(&word, FUTEX_WAKE | FUTEX_CLOCK_REALTIME, 1, 0, NULL, 0), ENOSYS);
    FAILS(futex(&word, 99, 0, 0, NULL, 0), ENOSYS);
    FAILS(wake(NULL, 1), EFAULT);
    assert(futex(NULL, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0) == 0);
}

static void waits_time_out(void) {
    struct timespec now;
    FAILS(futex(&word, FUTEX_WAIT, 0, (long)&(struct timespec){0, 1000}, NULL, 0), ETIMEDOUT);
    clock_gettime(CLOCK_MONOTONIC, &now);
    FAILS(futex(&word, FUTEX_WAIT_BITSET, 0, (long)&now, NULL, -1), ETIMEDOUT);
    clock_gettime(CLOCK_REALTIME, &now);
    FAILS(futex(&word, FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, 0, (long)&now, NULL, -1),
          ETIMEDOUT);
}

static void bits_choose_who_wakes(void) {
    pthread_t first = start(wait_with_bits, 1), second = start(wait_with_bits, 6);
    await_waiters(&word, 2);
    assert(futex(&word, FUTEX_WAKE_BITSET, INT_MAX, 0, NULL, 8) == 0);
    assert(futex(&word, FUTEX_WAKE_BITSET, INT_MAX, 0, NULL, 2) == 1);
    join(second);
    assert(wake(&word, INT_MAX) == 1);
    join(first);
}

static void waiters_move(void) {
    pthread_t threads[] = {start(wait_with_bits, 1), start(wait_with_bits, 1),
                           start(wait_with_bits, 1)};
    await_waiters(&word, 3);
    assert(futex(&word, FUTEX_CMP_REQUEUE, 1, 1, &other, 0) == 2);
    assert(wake(&other, INT_MAX) == 1 && wake(&word, 0) == 1);
    for (int nth = 0; nth < 3; nth++)
        join(threads[nth]);
}

static void a_wake_depends_on_the_old_value(void) {
    pthread_t thread = start(wait_with_bits, 1);
    await_waiters(&word, 1);
    assert(futex(&other, FUTEX_WAKE_OP, 1, 1, &word,
                 FUTEX_OP(FUTEX_OP_ADD, 5, FUTEX_OP_CMP_GT, 0)) == 0);
    assert(futex(&other, FUTEX_WAKE_OP, 1, 1, &word,
                 FUTEX_OP(FUTEX_OP_XOR, 5, FUTEX_OP_CMP_EQ, 5)) == 1);
    join(thread);
    assert(word == 0);
}

static void only_a_shared_futex_crosses_processes(void) {
    unsigned *shared = mmap(NULL, 4, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pid_t child = fork();
    if (child == 0)
        _exit(futex(shared, FUTEX_WAIT, 0, 0, NULL, 0));
    await_waiters(shared, 1);
    assert(futex(shared, FUTEX_WAKE_PRIVATE, 1, 0, NULL, 0) == 0);
    assert(wake(shared, 1) == 1 && status_of(child) == 0);
}

static long inheriting(int operation) { return futex(&word, operation, 0, 0, NULL, 0); }

static void await_contention(void) {
    while (!(word & FUTEX_WAITERS))
        sched_yield();
}

static void *take_and_abandon(void *unused) {
    assert(inheriting(FUTEX_LOCK_PI) == 0 && (word & FUTEX_TID_MASK) == gettid());
    assert(inheriting(FUTEX_UNLOCK_PI) == 0 && inheriting(FUTEX_TRYLOCK_PI) == 0);
    other = 1;
    await_contention();
    return NULL;
}

static void an_inheriting_lock_is_handed_over(void) {
    FAILS(inheriting(FUTEX_UNLOCK_PI), EPERM);
    assert(inheriting(FUTEX_LOCK_PI) == 0 && word == gettid());
    FAILS(inheriting(FUTEX_LOCK_PI), EDEADLK);
    pthread_t thread = start(take_and_abandon, 0);
    await_contention();
    assert(inheriting(FUTEX_UNLOCK_PI) == 0);
    while (!other)
        sched_yield();
    // The owner may be gone before this thread has begun to wait.
    assert(inheriting(FUTEX_LOCK_PI) == 0 ? (word & FUTEX_TID_MASK) == gettid() : errno == ESRCH);
    join(thread);
}

int main(void) {
    bad_arguments_fail();
    waits_time_out();
    bits_choose_who_wakes();
    waiters_move();
    a_wake_depends_on_the_old_value();
    only_a_shared_futex_crosses_processes();
    an_inheriting_lock_is_handed_over();
}
