/* A counter in a file, for real processes. -DFAULT chooses one way in which it is wrong. */
#include <assert.h>
#include <crashbed.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

enum { PRIVATE_LOCK = 1, FRAGILE_LOCK, RAW_POINTER, RACY_OPEN, HALF_DONE };

struct counter {
    pthread_mutex_t lock;
    volatile uint64_t total, copy, *own_total;
};

static pid_t own_pid;
static int constructed;

__attribute__((constructor)) static void construct(void) { constructed++; }

static struct counter *map(void) {
    int file = open("counter", O_RDWR | O_CREAT, 0600);
    assert(file >= 0 && ftruncate(file, sizeof(struct counter)) == 0);
    return mmap(0, sizeof(struct counter), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

void *crashbed_create(int processes) {
    struct counter *counter = map();
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    if (FAULT != PRIVATE_LOCK)
        pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
    if (FAULT != PRIVATE_LOCK && FAULT != FRAGILE_LOCK)
        pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&counter->lock, &kind);
    counter->own_total = &counter->total;
    /* Only the exit of the process writes this out. */
    fputs("made", fopen("note", "w"));
    return NULL;
}

void *crashbed_open(int p) {
    assert(own_pid == 0 && constructed == 1 && fgetc(fopen("note", "r")) == 'm');
    own_pid = getpid();
    /* Another process may be loaded while this one sleeps. */
    usleep(10);
    struct counter *counter = map();
    if (FAULT == RACY_OPEN)
        counter->total = counter->copy;
    return counter;
}

static void lock(struct counter *counter) {
    assert(own_pid == getpid());
    if (pthread_mutex_lock(&counter->lock) != EOWNERDEAD)
        return;
    if (FAULT != HALF_DONE)
        counter->copy = counter->total;
    pthread_mutex_consistent(&counter->lock);
}

uint64_t crashbed_fetch_add(void *s, int p, uint64_t v) {
    struct counter *counter = s;
    lock(counter);
    uint64_t before = FAULT == RAW_POINTER ? *counter->own_total : counter->total;
    counter->total = before + v;
    counter->copy = before + v;
    pthread_mutex_unlock(&counter->lock);
    return before;
}

uint64_t crashbed_read(void *s, int p) { return crashbed_fetch_add(s, p, 0); }

const char *crashbed_check(void *s) {
    struct counter *counter = s;
    lock(counter);
    bool agrees = counter->total == counter->copy;
    pthread_mutex_unlock(&counter->lock);
    return agrees ? NULL : "the copy differs";
}
