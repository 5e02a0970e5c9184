/* Drivers that use glibc and Linux, chosen with -D. Each is right unless it has -DFAULT=1. */
#define _GNU_SOURCE
#include <assert.h>
#include <crashbed.h>
#include <errno.h>
#include <fcntl.h>
#include <libpmem.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#ifndef FAULT
#define FAULT 0
#endif

struct waiter {
    struct waiter *_Atomic behind;
    atomic_bool may_go;
};

struct shared {
    volatile long count, copy;
    void *_Atomic pointer;
    struct waiter *_Atomic last;
    pthread_mutex_t mutex;
    sem_t asked, answered;
};

static void prepare(struct shared *it);

void *crashbed_create(int processes) {
    struct shared *it = calloc(1, sizeof *it);
    prepare(it);
    pmem_persist(it, sizeof *it);
    return it;
}

static void run(struct shared *it, int p);
void crashbed_run(void *s, int p) { run(s, p); }

#if defined THREAD
/* A process and the thread that it starts both add to a number on its stack. */
static void *add(void *sum) {
    if (FAULT)
        ++*(volatile long *)sum;
    else
        __sync_fetch_and_add((long *)sum, 1);
    return NULL;
}

static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    long sum = 0;
    pthread_t helper;
    assert(pthread_create(&helper, NULL, add, &sum) == 0);
    add(&sum);
    pthread_join(helper, NULL);
    assert(sum == 2);
}

#elif defined HELPERS
/* The threads of different processes race, and glibc hands their stacks from one to another. */
static void *count(void *s) {
    struct shared *it = s;
    assert(it->count++ == it->copy++);
    return NULL;
}

static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    pthread_t helper;
    assert(pthread_create(&helper, NULL, count, it) == 0 && pthread_join(helper, NULL) == 0);
}

#elif defined BACKGROUND
/* The constructor's thread is there in every run, and again after a loss of power. */
static sem_t asked, answered;
static volatile long answers;

static void *serve(void *unused) {
    for (;;) {
        sem_wait(&asked);
        if (FAULT)
            sem_post(&answered);
        answers++;
        if (!FAULT)
            sem_post(&answered);
    }
    return NULL;
}

static void prepare(struct shared *it) {
    pthread_t server;
    sem_init(&asked, 0, 0);
    sem_init(&answered, 0, 0);
    pthread_create(&server, NULL, serve, NULL);
}

static void run(struct shared *it, int p) {
    long before = answers;
    sem_post(&asked);
    sem_wait(&answered);
    assert(answers > before);
}

#elif defined STACK
/* The lock of Mellor-Crummey and Scott, whose waiters' nodes are on their stacks. */
static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    struct waiter me = {0}, *expected = &me, *ahead = atomic_exchange(&it->last, &me);
    if (ahead) {
        ahead->behind = &me;
        while (!me.may_go && !FAULT) {
        }
    }
    assert(it->count++ == it->copy++);
    if (atomic_compare_exchange_strong(&it->last, &expected, NULL))
        return;
    while (!me.behind) {
    }
    me.behind->may_go = true;
}

#elif defined IDENTITY
/* A process that has restarted is another, with other entropy, and the old one is gone. */
static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    long drawn;
    getrandom(&drawn, sizeof drawn, 0);
    it->copy = drawn;
    it->count = getpid();
}

void crashbed_restart(void *s, int p) {
    struct shared *it = s;
    long drawn;
    getrandom(&drawn, sizeof drawn, 0);
    assert(drawn != it->copy && gettid() == getpid() && kill(getpid(), 0) == 0);
    if (it->count)
        assert(FAULT ? it->count == getpid() : kill(it->count, 0) == -1 && errno == ESRCH);
}

#elif defined ROBUST
static void prepare(struct shared *it) {
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&it->mutex, &kind);
}

static void run(struct shared *it, int p) {
    if (pthread_mutex_lock(&it->mutex) == EOWNERDEAD) {
        if (!FAULT)
            it->copy = it->count;
        pthread_mutex_consistent(&it->mutex);
    }
    assert(it->count++ == it->copy++);
    pthread_mutex_unlock(&it->mutex);
}

#elif defined CONDITION
/* A wait may end although nobody has signalled. CONDITION says which kind it is. */
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static void prepare(struct shared *it) {}

static int wait_once(pthread_mutex_t *mutex) {
    struct timespec later = {.tv_sec = 1L << 32};
    return CONDITION == 1   ? pthread_cond_wait(&changed, mutex)
           : CONDITION == 2 ? pthread_cond_timedwait(&changed, mutex, &later)
                            : pthread_cond_clockwait(&changed, mutex, CLOCK_MONOTONIC, &later);
}

static void run(struct shared *it, int p) {
    pthread_mutex_lock(&it->mutex);
    it->count |= p;
    if (p == 1)
        pthread_cond_signal(&changed);
    for (int error = 0; !it->count && !error;) {
        error = wait_once(&it->mutex);
        assert(error == 0 || (error == ETIMEDOUT && CONDITION > 1));
        assert(!FAULT || error || it->count);
    }
    pthread_mutex_unlock(&it->mutex);
}

#elif defined WRITE
/* A file's name and length are durable at once, and what is written to it once it is synced. */
static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    FILE *draft = fopen("draft", "w");
    assert(draft && fputs("whole", draft) >= 0 && fflush(draft) == 0);
    assert((FAULT || fsync(fileno(draft)) == 0) && fclose(draft) == 0);
    assert(rename("draft", "saved") == 0);
}

void crashbed_repair(void *s) {
    char *text = calloc(1, 8);
    int file = open("saved", O_RDONLY);
    assert(file < 0 || (read(file, text, 8) == 5 && strcmp(text, "whole") == 0));
}

#elif defined CUT
/* What is cut from a file comes back as zeros, in a mapping too. */
static void prepare(struct shared *it) {
    it->count = open("log", O_RDWR | O_CREAT, 0600);
    it->pointer = mmap(0, 1 << 22, PROT_READ | PROT_WRITE, MAP_SHARED, it->count, 0);
}

static void run(struct shared *it, int p) {
    volatile char *log = it->pointer;
    assert(ftruncate(it->count, 1 << 21) == 0 && log[100] == 0 && log[1 << 20] == 0);
    log[100] = log[1 << 20] = 1;
    assert(ftruncate(it->count, 50) == 0);
    log[FAULT ? 4096 : 49] = 2;
}

#elif defined TORN
/* A write that syncs can still tear, so a record needs a mark that is written after it. */
enum { BYTES = 256 };

static void prepare(struct shared *it) {
    it->count = open("record", O_RDWR | O_CREAT | O_SYNC, 0600);
    assert(ftruncate(it->count, BYTES + 1) == 0);
}

static void run(struct shared *it, int p) {
    char record[BYTES + 1];
    memset(record, 1, sizeof record);
    assert(pwrite(it->count, record, BYTES + FAULT, 0) > 0);
    assert(pwrite(it->count, record, 1, BYTES) == 1);
}

void crashbed_repair(void *s) {
    char record[BYTES + 1];
    assert(pread(((struct shared *)s)->count, record, sizeof record, 0) == sizeof record);
    assert(!record[BYTES] || !memchr(record, 0, BYTES));
}

#elif defined RECORD_LOCK
/* Each process holds record locks as itself, and loses them in a crash. */
static int file;

static void prepare(struct shared *it) { file = open("lock", O_RDWR | O_CREAT, 0600); }

static void run(struct shared *it, int p) {
    assert(FAULT || lockf(file, F_LOCK, 0) == 0);
    it->count = p;
    atomic_thread_fence(memory_order_seq_cst);
    assert(it->count == p && lockf(file, F_ULOCK, 0) == 0);
}

#elif defined LATE_STORE
/* A store goes through a pointer that another process may have freed meanwhile. */
static void prepare(struct shared *it) { it->pointer = calloc(1, 8); }

static void run(struct shared *it, int p) {
    volatile long *block = it->pointer;
    if (p == 1 && block)
        *block = 1;
    if (p == 0 && FAULT) {
        it->pointer = NULL;
        free((void *)block);
    }
}

#elif defined HELD
/* A thread-local keeps a block from being a leak, and a block of `asprintf` is the driver's. */
static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    static _Thread_local void *volatile cache;
    char *text;
    if (!cache)
        cache = malloc(8);
    if (FAULT)
        assert(asprintf(&text, "%d", p) == 1);
}

#elif defined OWN_HEAP
/* A stream is glibc's own, and needs no flush. A copy of a text is the driver's, and does. */
static FILE *stream;

static void prepare(struct shared *it) {
    stream = fopen("/dev/null", "w");
    it->pointer = strdup("kept");
    if (!FAULT)
        pmem_persist(it->pointer, 5);
}

static void run(struct shared *it, int p) {
    assert(fprintf(stream, "%s\n", (char *)it->pointer) == 5 && strcmp(it->pointer, "kept") == 0);
}

#elif defined STRINGS
/* glibc reads past the end of a text by design, but not a text that has been freed. */
static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    size_t length = 1 + crashbed_random(200);
    char *volatile text = memset(malloc(length + 1), 'a', length);
    text[length] = 0;
    char *volatile copy = strdup(text);
    assert(strchr(text, 'b') == NULL && strcmp(text, copy) == 0 && strspn(text, "ab") == length);
    assert(memcmp(text, copy, length) == 0 && strrchr(text, 'a') == text + length - 1);
    if (FAULT)
        free(text);
    assert(strlen(text) == length);
}

#elif defined PRINT
/* A process that is killed while it prints holds up no other. */
static void prepare(struct shared *it) { setvbuf(stdout, NULL, _IOLBF, 0); }

static void run(struct shared *it, int p) {
    printf("this is %d\n", p);
    fprintf(stderr, "it is at %ld\n", it->count);
    assert(!FAULT);
}

#elif defined MAPPING
/* A range is reserved, partly opened, used and given back. */
static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    volatile char *range = mmap(0, 1 << 16, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(mprotect((char *)range, 8192, PROT_READ | PROT_WRITE) == 0);
    range[8191] = 1;
    assert(munmap((char *)range + 4096, 4096) == 0);
    range[FAULT ? 8191 : 4095] = 1;
}

#elif defined POOL
/* The host has no such folder. */
static void prepare(struct shared *it) {
    int is_pmem = 0;
    it->pointer =
        pmem_map_file("/mnt/crashbed/pool", 1L << 32, PMEM_FILE_CREATE, 0600, 0, &is_pmem);
    assert(it->pointer && is_pmem);
}

static void run(struct shared *it, int p) {
    char *far = (char *)it->pointer + (3L << 30);
    pmem_memset(far, 1, 512, FAULT ? PMEM_F_MEM_NOFLUSH : 0);
    it->count = 1;
}

void crashbed_repair(void *s) {
    size_t bytes;
    char *again = pmem_map_file("/mnt/crashbed/pool", 0, 0, 0, &bytes, 0);
    assert(bytes == 1L << 32 && again[(3L << 30) + 511] >= ((struct shared *)s)->count);
}

#elif defined TIME
/* One process's sleep shows on another's clock. */
static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec;
}

static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    if (p == 1) {
        sem_wait(&it->asked);
        sleep(FAULT ? 50 : 100);
        sem_post(&it->answered);
        return;
    }
    long start = now();
    sem_post(&it->asked);
    sem_wait(&it->answered);
    assert(now() - start >= 100);
}

#elif defined ALLOCATOR
/* Another allocator's blocks are persistent too, and hold rubbish until they are flushed. */
void *ALLOCATOR(size_t bytes, int flags);

static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    volatile long *block = ALLOCATOR(8, 0);
    *block = 7;
    if (!FAULT)
        pmem_persist((void *)block, 8);
    it->pointer = (void *)block;
}

void crashbed_repair(void *s) {
    long *block = ((struct shared *)s)->pointer;
    assert(!block || *block == 7);
}

#elif defined LINKED
/* The count is a global of another library. */
void count_one(void);
long counted(void);

static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    if (!FAULT)
        pthread_mutex_lock(&it->mutex);
    count_one();
    if (!FAULT)
        pthread_mutex_unlock(&it->mutex);
}

const char *crashbed_check(void *s) { return counted() == 2 ? NULL : "a count is lost"; }

#elif defined REFUSED
/* It does what the flag says only if it has two processes. */
void defined_nowhere(void);

static void prepare(struct shared *it) {}

static void run(struct shared *it, int p) {
    if (p == 1)
        REFUSED;
}
#endif
