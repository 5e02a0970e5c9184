// The library's threads and locks.
#include "check.h"
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>

enum { THREADS = 3, ROUNDS = 4 };

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    pthread_barrier_t barrier;
    pthread_rwlock_t rwlock;
    sem_t ready;
    int count;
} * shared;

static __thread int own = 7;

static void reset(int robustness, int protocol) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, robustness);
    pthread_mutexattr_setprotocol(&attributes, protocol);
    memset(shared, 0, sizeof *shared);
    assert(pthread_mutex_init(&shared->mutex, &attributes) == 0);
    assert(sem_init(&shared->ready, 1, 0) == 0);
}

static pthread_t start(void *(*function)(void *), long argument) {
    pthread_t thread;
    assert(pthread_create(&thread, NULL, function, (void *)argument) == 0);
    return thread;
}

static void *join(pthread_t thread) {
    void *result;
    assert(pthread_join(thread, &result) == 0);
    return result;
}

static void run_all(void *(*function)(void *)) {
    pthread_t threads[THREADS];
    for (long nth = 0; nth < THREADS; nth++)
        threads[nth] = start(function, nth);
    for (long nth = 0; nth < THREADS; nth++)
        assert(join(threads[nth]) == (void *)nth);
}

static void *take_turns(void *nth) {
    assert(own++ == 7 && gettid() != getpid());
    for (int round = 0; round < ROUNDS; round++) {
        assert(pthread_mutex_lock(&shared->mutex) == 0);
        while (shared->count % THREADS != (long)nth)
            assert(pthread_cond_wait(&shared->changed, &shared->mutex) == 0);
        shared->count++;
        pthread_cond_broadcast(&shared->changed);
        assert(pthread_mutex_unlock(&shared->mutex) == 0);
    }
    return nth;
}

static void conditions_order_threads(int protocol) {
    reset(PTHREAD_MUTEX_STALLED, protocol);
    run_all(take_turns);
    assert(shared->count == THREADS * ROUNDS && own == 7);
}

static void *keep_in_step(void *nth) {
    for (int round = 1; round <= ROUNDS; round++) {
        assert(pthread_rwlock_wrlock(&shared->rwlock) == 0);
        shared->count++;
        pthread_rwlock_unlock(&shared->rwlock);
        pthread_barrier_wait(&shared->barrier);
        assert(pthread_rwlock_rdlock(&shared->rwlock) == 0 && shared->count / THREADS == round);
        pthread_rwlock_unlock(&shared->rwlock);
    }
    return nth;
}

static void a_barrier_holds_threads_back(void) {
    reset(PTHREAD_MUTEX_STALLED, PTHREAD_PRIO_NONE);
    assert(pthread_barrier_init(&shared->barrier, NULL, THREADS) == 0);
    run_all(keep_in_step);
}

static void *lock_and_leave(void *unused) {
    assert(pthread_mutex_lock(&shared->mutex) == 0 && sem_post(&shared->ready) == 0);
    return NULL;
}

static void an_owner_ends(int protocol) {
    reset(PTHREAD_MUTEX_ROBUST, protocol);
    pthread_t thread = start(lock_and_leave, 0);
    assert(sem_wait(&shared->ready) == 0 && pthread_mutex_lock(&shared->mutex) == EOWNERDEAD);
    assert(pthread_mutex_unlock(&shared->mutex) == 0);
    assert(pthread_mutex_lock(&shared->mutex) == ENOTRECOVERABLE);
    join(thread);
}

static void an_owner_is_killed(int protocol) {
    reset(PTHREAD_MUTEX_ROBUST, protocol);
    pid_t child = fork();
    if (child == 0) {
        lock_and_leave(NULL);
        pause();
    }
    assert(sem_wait(&shared->ready) == 0 && pthread_mutex_trylock(&shared->mutex) == EBUSY);
    assert(pthread_mutex_timedlock(&shared->mutex, &(struct timespec){1, 0}) == ETIMEDOUT);
    assert(kill(child, SIGKILL) == 0 && pthread_mutex_lock(&shared->mutex) == EOWNERDEAD);
    assert(pthread_mutex_consistent(&shared->mutex) == 0);
    assert(pthread_mutex_unlock(&shared->mutex) == 0 && status_of(child) == SIGKILL);
}

static void clean_up(void *unused) {
    shared->count++;
    assert(pthread_mutex_unlock(&shared->mutex) == 0);
}

static void *wait_for_ever(void *unused) {
    lock_and_leave(NULL);
    pthread_cleanup_push(clean_up, NULL);
    for (;;)
        pthread_cond_wait(&shared->changed, &shared->mutex);
    pthread_cleanup_pop(0);
}

static void cancelling_cleans_up(void) {
    reset(PTHREAD_MUTEX_STALLED, PTHREAD_PRIO_NONE);
    pthread_t thread = start(wait_for_ever, 0);
    assert(sem_wait(&shared->ready) == 0 && pthread_tryjoin_np(thread, NULL) == EBUSY);
    assert(pthread_cancel(thread) == 0 && join(thread) == PTHREAD_CANCELED && shared->count == 1);
}

static void the_first_thread_finds_its_stack(void) {
    pthread_attr_t attributes;
    void *start;
    size_t bytes;
    assert(pthread_getattr_np(pthread_self(), &attributes) == 0);
    assert(pthread_attr_getstack(&attributes, &start, &bytes) == 0);
    assert((size_t)((char *)&bytes - (char *)start) < bytes);
}

int main(void) {
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int protocol = PTHREAD_PRIO_NONE; protocol <= PTHREAD_PRIO_INHERIT; protocol++) {
        conditions_order_threads(protocol);
        an_owner_ends(protocol);
        an_owner_is_killed(protocol);
    }
    a_barrier_holds_threads_back();
    cancelling_cleans_up();
    the_first_thread_finds_its_stack();
}
