/* Small programs, chosen with -D, that are wrong in one way each. -DMENDED puts some right. */
#define _GNU_SOURCE
#include <assert.h>
#include <crashbed.h>
#include <emmintrin.h>
#include <errno.h>
#include <libpmem.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#ifndef MENDED
#define MENDED 0
#endif

struct block {
    uint64_t words[8];
};

struct shared {
    struct block block;
    volatile long count, copy;
    void *volatile pointer;
    pthread_mutex_t mutex;
    sem_t semaphore;
};

void *crashbed_create(int processes) {
    struct shared *shared = aligned_alloc(64, sizeof *shared);
    pthread_mutexattr_t kind;
    memset(shared, 0, sizeof *shared);
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setrobust(&kind, MENDED);
    pthread_mutex_init(&shared->mutex, &kind);
    pmem_persist(shared, sizeof *shared);
    return shared;
}

static __attribute__((noinline)) struct block filled(uint64_t word) {
    return (struct block){{word, 0, 0, 0, 0, 0, 0, word}};
}
static __attribute__((noinline)) bool is_whole(struct block block) {
    return block.words[0] == block.words[7];
}
static __attribute__((noinline)) int deep(volatile int *above) {
    return *above < 0 ? 0 : deep(&(volatile int){*above}) + *above;
}
static int flag = 1;
static __thread int calls;

#define BARRIER asm("" ::: "memory")
#define RUN(...)                                                                                   \
    __attribute__((no_sanitize("thread"))) void crashbed_run(void *s, int p) {                     \
        struct shared *it = s;                                                                     \
        __VA_ARGS__;                                                                               \
    }

/* Each of these accesses escapes a thread sanitizer's hooks, and tears here. */
#if defined RETURNED
RUN(it->block = filled(p + 1); BARRIER; assert(it->block.words[0] == it->block.words[7]))
#elif defined BY_VALUE
RUN(if (!p) it->block.words[0] = 1, _mm_mfence(), it->block.words[7] = 1;
    else assert(is_whole(it->block)))
#elif defined BUILTIN
RUN(__builtin_memset(&it->block, p + 1, 64); BARRIER;
    assert(it->block.words[0] == it->block.words[7]))
#elif defined VECTOR
#include <immintrin.h> /* Only here, since it takes most of the time to compile. */
RUN(_mm256_store_si256((void *)it, _mm256_set1_epi64x(p)); BARRIER;
    assert(it->block.words[0] == it->block.words[3]))
#elif defined ASSEMBLY
RUN(long old = 1; asm volatile("xadd %0, %1"
                               : "+r"(old), "+m"(it->count));
    __sync_fetch_and_add(&it->copy, 1))
const char *crashbed_check(void *s) {
    return ((struct shared *)s)->count < ((struct shared *)s)->copy ? "an addition is lost" : 0;
}
#elif defined BIT_FIELD
RUN(volatile struct { unsigned low : 3, high : 3; } *bits = s;
    p ? (bits->low = 1) : (bits->high = 1); _mm_mfence(); assert(p ? bits->low : bits->high))
#elif defined CIPHER
RUN(asm volatile("aesenc %xmm0, %xmm1"))

#elif defined STREAM
RUN(_mm_stream_si64((long long *)it, 1); BARRIER; if (MENDED) _mm_sfence(); it->count = 1)
void crashbed_repair(void *s) {
    assert(((struct shared *)s)->count <= ((struct shared *)s)->block.words[0]);
}
#elif defined STRADDLE
/* One flush covers a block only if it starts its line. */
RUN(volatile uint64_t *block = malloc(32); block[0] = block[3] = 1;
    pmem_persist((void *)block, MENDED ? 32 : 1); it->pointer = (void *)block)
void crashbed_repair(void *s) {
    assert(!((struct shared *)s)->pointer || ((uint64_t *)((struct shared *)s)->pointer)[3] == 1);
}
#elif defined DEAD_STORE
/* The entry is made invalid before its key changes, but the optimizer drops that store. */
#define VALUE(new)                                                                                 \
    (MENDED ? (void)(*(volatile uint64_t *)&it->block.words[1] = new)                              \
            : (void)(it->block.words[1] = new))
RUN(VALUE(0); ((volatile uint64_t *)it->block.words)[0] = it->block.words[0] + 1;
    VALUE(it->block.words[0]))
void crashbed_repair(void *s) {
    uint64_t *words = s;
    assert(!words[1] || words[1] == words[0]);
}
#elif defined DIRTY_READ
/* A reader answers with a count that a crash can still take back. */
uint64_t crashbed_read(void *s, int p) {
    uint64_t seen = *(volatile uint64_t *)s;
    return MENDED ? pmem_persist(s, 8), seen : seen;
}
uint64_t crashbed_fetch_add(void *s, int p, uint64_t v) {
    v = __sync_fetch_and_add((uint64_t *)s, v);
    return pmem_persist(s, 8), v;
}
#elif defined UNZEROED
RUN(void *volatile *volatile *block = MENDED ? calloc(1, 8) : malloc(8);
    if (*block) it->pointer = **block)
#elif defined REBOOT
/* Globals go back to what they were, volatile blocks to zero, and thread-locals to their start. */
RUN(volatile int *block = crashbed_volatile_alloc(4); *block = flag = ++calls + 1;
    it->pointer = (void *)block)
void crashbed_repair(void *s) {
    int *block = ((struct shared *)s)->pointer;
    assert(MENDED ? flag == 1 && !(block && *block) : !block || *block);
}
void crashbed_restart(void *s, int p) { assert(calls == 0); }
#elif defined HOLDER
RUN(if (pthread_mutex_lock(&it->mutex) == EOWNERDEAD) it->copy = it->count,
    pthread_mutex_consistent(&it->mutex);
    assert(it->count++ == it->copy++); pthread_mutex_unlock(&it->mutex))
#elif defined UNPOSTED
RUN(if (p || MENDED) sem_post(&it->semaphore); sem_wait(&it->semaphore))
#elif defined WAIT
RUN(if (p == 0 && MENDED) it->count = 1; while (!it->count) usleep(1))
bool crashbed_may(int p, const char *operation) { return !strcmp(operation, "run"); }
#elif defined FREED
RUN(volatile int *old = __sync_lock_test_and_set(&it->pointer, calloc(1, 4)); free((void *)old);
    if (old && !MENDED) *old = 1)
#elif defined LEAK
RUN(void *old = __sync_lock_test_and_set(&it->pointer, malloc(4)); if (MENDED) free(old))
#elif defined OVERRUN
RUN(volatile char *text = malloc(5); text[4 + !MENDED] = 0)
#elif defined NUL
RUN(it->count = *(long *)it->pointer)
#elif defined HOISTED
/* This is what gcc makes of a wait for a plain variable. */
RUN(if (p) flag = 2; if (flag == 1) for (;;){})
#elif defined RECURSION
RUN(it->count = deep(&p))
#elif defined DIVISION
RUN(it->copy = p / it->count)
#elif defined FORK
RUN(if (p == 1) fork())

#elif defined SPLIT
/* A sorted array of keys that loses its last one when it grows past ten. Only a prefill gets there.
 */
static struct {
    uint64_t keys[64], count;
    pthread_mutex_t lock;
} set;
static bool change(uint64_t key, int how) {
    pthread_mutex_lock(&set.lock);
    uint64_t at = 0, was;
    while (at < set.count && set.keys[at] != key)
        at++;
    was = at < set.count;
    if (was && how < 0)
        set.keys[at] = set.keys[--set.count];
    if (!was && how > 0)
        set.keys[!MENDED && set.count == 10 ? 0 : set.count++] = key;
    pthread_mutex_unlock(&set.lock);
    return was;
}
int crashbed_prefill(void) { return 10; }
bool crashbed_insert(void *s, int p, uint64_t key) { return !change(key, 1); }
bool crashbed_remove(void *s, int p, uint64_t key) { return change(key, -1); }
bool crashbed_contains(void *s, int p, uint64_t key) { return change(key, 0); }
#elif defined NARROW
uint64_t crashbed_read(void *s, int p) { return ((struct shared *)s)->count; }
uint64_t crashbed_fetch_add(void *s, int p, uint64_t v) {
    return __sync_fetch_and_add(&((struct shared *)s)->count, MENDED ? v : (uint32_t)v);
}
#elif defined DETECTABLE
/* One process's counter. Its word holds the number of the last operation, and the count before it.
 */
#define WORD (*(volatile unsigned __int128 *)s)
uint64_t crashbed_fetch_add(void *s, int p, uint64_t v) {
    unsigned __int128 old = WORD,
                      new = (unsigned __int128)(crashbed_sequence() << 32 | (uint32_t)old) << 64 |
                            (uint64_t)old + v;
    return __sync_bool_compare_and_swap(&WORD, old, new), pmem_persist(s, 16), old;
}
uint64_t crashbed_read(void *s, int p) { return crashbed_fetch_add(s, p, 0); }
enum crashbed_fate crashbed_recover(void *s, int p, uint64_t *result) {
    *result = (uint32_t)(WORD >> 64);
    return MENDED && WORD >> 96 == crashbed_sequence() ? CRASHBED_TOOK_EFFECT : CRASHBED_NO_EFFECT;
}
#endif
