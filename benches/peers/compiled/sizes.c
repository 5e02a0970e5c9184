/* Targets whose work grows with -DSIZE: -DSTORES, -DHEAP or -DPREFILL. With -DFAULT each one lacks
 * a flush, so that there is a failure to shrink. */
#include <assert.h>
#include <crashbed.h>
#include <immintrin.h>
#include <stdlib.h>
#include <string.h>

#ifndef FAULT
#define FAULT 0
#endif

#ifdef PREFILL
/* A set, with a word for each key. */
enum { KEYS = 4 * SIZE };

void *crashbed_create(int processes) { return calloc(KEYS, sizeof(uint64_t)); }

int crashbed_prefill(void) { return SIZE; }

static bool change(uint64_t *words, uint64_t key, bool is_in) {
    bool was_in = __atomic_exchange_n(&words[key % KEYS], is_in, __ATOMIC_SEQ_CST);
    if (is_in || !FAULT)
        _mm_clflush(&words[key % KEYS]);
    _mm_mfence();
    return was_in != is_in;
}

bool crashbed_insert(void *s, int p, uint64_t key) { return change(s, key, true); }

bool crashbed_remove(void *s, int p, uint64_t key) { return change(s, key, false); }

bool crashbed_contains(void *s, int p, uint64_t key) {
    return ((volatile uint64_t *)s)[key % KEYS];
}
#else
/* The second word of a pair must never be durable without the first. */
struct pair {
    volatile uint64_t first, gap[7], second, *table;
};

void *crashbed_create(int processes) {
    struct pair *pair = calloc(1, sizeof *pair);
    pair->table = calloc(SIZE, sizeof(uint64_t));
#ifdef HEAP
    /* None of this is flushed. */
    memset((void *)pair->table, 1, SIZE * sizeof(uint64_t));
#endif
    _mm_clflush((void *)&pair->table);
    _mm_mfence();
    return pair;
}

void crashbed_run(void *s, int p) {
    struct pair *pair = s;
#ifdef STORES
    volatile uint64_t *table = pair->table;
    for (long nth = 0; nth < SIZE; nth++)
        table[nth] += 1;
#endif
    pair->first = 1;
    if (!FAULT)
        _mm_clflush((void *)&pair->first);
    pair->second = 1;
}

void crashbed_repair(void *s) {
    struct pair *pair = s;
    assert(!pair->second || pair->first);
}
#endif
