/* Small programs, chosen with -D, that do much, take much memory, or wait for long. */
#define _GNU_SOURCE
#include <assert.h>
#include <crashbed.h>
#include <emmintrin.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#ifndef FAULT
#define FAULT 0
#endif

enum { MIB = 1 << 20 };

struct shared {
    volatile uint64_t first, gap[7], second;
    volatile uint64_t *volatile table;
    atomic_long lock, rounds;
    pthread_mutex_t mutex;
};

static void persist(volatile void *cell) {
    _mm_clflush((void *)cell);
    _mm_mfence();
}

/* Gives the table that the constructor makes. */
static void *make_table(void);

void *crashbed_create(int processes) {
    struct shared *it = calloc(1, sizeof *it);
    it->table = make_table();
    persist(&it->table);
    return it;
}

#define TABLE(...)                                                                                 \
    static void *make_table(void) { return __VA_ARGS__; }
#define RUN void crashbed_run(void *s, int p)
#define REPAIR void crashbed_repair(void *s)
#define IT ((struct shared *)s)

/* Without the flush, a crash can keep the second word and lose the first. */
static inline void write_pair(volatile uint64_t *first, volatile uint64_t *second) {
    *first = 1;
    if (!FAULT)
        persist(first);
    *second = 1;
}

#if defined POOL
/* Two far ends of a pool of 64 GiB. */
#define WORDS (8L << 30)
TABLE(mmap(NULL, 8 * WORDS, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0))
RUN { write_pair(IT->table, IT->table + WORDS - 1); }
REPAIR { assert(IT->table[0] >= IT->table[WORDS - 1] && !IT->table[WORDS / 2]); }

#elif defined GLOBALS
/* A crash sets a large array back to what the constructor left, and so does each new run. */
static volatile char globals[64 * MIB];
TABLE((globals[40 * MIB] = 1, NULL))
RUN {
    assert(globals[40 * MIB] == 1 + globals[50 * MIB]);
    globals[40 * MIB]++, globals[50 * MIB]++;
}
REPAIR { assert(globals[40 * MIB] == 1 + FAULT && !globals[50 * MIB]); }

#elif defined UNFLUSHED
/* The constructor's unflushed writes do not hide the run's. */
TABLE(memset(malloc(2 * MIB), 1, 2 * MIB))
RUN { write_pair(&IT->first, &IT->second); }
REPAIR { assert(IT->first >= IT->second); }

#elif defined INHERITED
/* Nor are they taken for durable. */
static void *make_table(void) {
    char *table = memset(calloc(2, MIB), 1, 2 * MIB);
    if (!FAULT)
        persist(table + MIB);
    return table;
}
RUN {}
REPAIR { assert(IT->table[MIB / 8]); }

#elif defined STORES
/* A crash can lose any one of many stores. */
enum { WORDS = 6000 };
TABLE(calloc(WORDS, 8))
RUN {
    volatile uint64_t *table = IT->table;
    for (int nth = 0; nth < WORDS; nth++)
        table[nth] = 1;
    write_pair(&table[WORDS / 2], &IT->second);
}
REPAIR { assert(IT->table[WORDS / 2] >= IT->second); }

#elif defined SCAN
/* A recovery that reads for long, and finds nothing new, is not waiting. */
TABLE(calloc(1, MIB))
RUN { IT->first = 1; }
REPAIR {
    volatile uint64_t *table = IT->table;
    for (int nth = 0; nth < MIB / 8; nth++)
        assert(!table[nth]);
    assert(!FAULT);
}

#elif defined COMPUTE
TABLE(NULL)
RUN {
    for (long round = 0; round < COMPUTE; round++)
        __asm__ volatile("");
    assert(!FAULT);
}

#elif defined COUNT_ALONE
/* Its state never repeats, but nothing in it can end the loop. */
TABLE(NULL)
RUN {
    for (volatile long rounds = 0;; rounds++)
        ;
}

#elif defined SPIN
/* A lock that a killed process may keep. The waiter counts its rounds in a register or in shared
 * memory, or it looks under a mutex, or it gives up after very many. */
TABLE(NULL)
static inline bool takes(struct shared *it) {
    if (SPIN == 3 && (pthread_mutex_trylock(&it->mutex) || pthread_mutex_unlock(&it->mutex)))
        return false;
    return !atomic_load(&it->lock) && !atomic_exchange(&it->lock, 1);
}
RUN {
    long rounds = 0;
    for (; !takes(s); rounds++) {
        if (SPIN == 2)
            IT->rounds++;
        if (SPIN == 4 && rounds == 150000)
            return;
    }
    IT->first += rounds;
    IT->lock = 0;
}

#elif defined HEARTBEAT
/* Neither loop could end alone, but one process counts until the other has seen enough. */
TABLE(NULL)
RUN {
    if (p == 0)
        for (uint64_t count = 1; !IT->second; count++)
            IT->first = FAULT ? 1 : count;
    while (IT->first < 20000)
        ;
    IT->second = 1;
}

#elif defined OVERFLOW
/* Only a flag of MXCSR ends this loop. */
TABLE(NULL)
RUN {
    for (volatile float growing = 1; !(_mm_getcsr() & _MM_EXCEPT_OVERFLOW);)
        growing *= 1.00005f;
    assert(!FAULT);
}

#elif defined ROUNDING
/* A mode lasts from one operation to the next, in both units. */
#include <fenv.h>
#include <math.h>
TABLE(NULL)
RUN {
    static volatile double tiny = 0x1p-80;
    if (crashbed_sequence() == 1) {
        assert(fma(1 + 0x1p-30, 1 - 0x1p-30, tiny - 1) == -0x1p-60 && !fesetround(FE_UPWARD));
        return;
    }
    assert(fegetround() == FE_UPWARD && 1 + tiny > 1 && 1.0L + tiny > 1);
    assert(!FAULT);
}

#elif defined HEAP
TABLE(NULL)
RUN {
    for (;;)
        IT->table = malloc(HEAP);
}

#elif defined LOST_SIZE
/* Recovery trusts a size that may never have been persisted. */
TABLE(NULL)
RUN {
    volatile uint64_t *size = malloc(8);
    *size = 100;
    if (!FAULT)
        persist(size);
    IT->table = size;
}
REPAIR {
    if (IT->table)
        IT->first = (uint64_t)malloc(*IT->table);
}

#elif defined ENDLESS
/* Work that goes on for days, in the constructor, an operation or recovery. It takes ever more
 * memory if it is to GROW. */
static void *work(int phase) {
    volatile uint64_t *pool = calloc(1L << 36, 1);
    for (long round = 0; phase == ENDLESS && round < 1L << 50; round++) {
        if (GROW)
            pool[round % (1L << 24) * 512] = round;
        __asm__ volatile("");
    }
    free((void *)pool);
    return NULL;
}
TABLE(work(1))
RUN { work(2); }
REPAIR { work(3); }

#elif defined UNALIGNED
/* Eight bytes at this place in a line. Nobody sees half of a store unless it crosses the end. */
#define CELL (*(volatile uint64_t *)((char *)IT->table + UNALIGNED))
TABLE(memset(aligned_alloc(64, 128), 0, 128))
RUN {
    if (p == 0)
        CELL = ~0ul;
    uint64_t seen = CELL;
    assert(seen == 0 || seen == ~0ul);
}

#elif defined WHOLE
/* A kill can come between two stores, but not within one that crosses lines. */
TABLE(memset(aligned_alloc(64, 128), 0, 128))
RUN {
    if (FAULT)
        IT->table[7] = 1, IT->table[8] = 1;
    else
        _mm_storeu_si128((void *)&IT->table[7], _mm_set1_epi64x(1));
}
const char *crashbed_check(void *s) { return IT->table[7] == IT->table[8] ? NULL : "it is split"; }

#elif defined MISALIGNED
TABLE(calloc(1, 64))
RUN { __asm__ volatile("movaps %%xmm0, (%0)" ::"r"(IT->table + FAULT) : "memory"); }

#elif defined RELOCATED
/* Pointers for the loader to fill in, and a thread-local. */
static int numbers[80];
static int *volatile pointers[80] = {[0] = numbers, [1] = numbers + 1, [79] = numbers + 79};
static __thread volatile int calls = 7;
TABLE(NULL)
RUN {
    assert(pointers[0] == numbers && pointers[1] == numbers + 1 && pointers[79] == numbers + 79);
    assert(!pointers[2] && calls++ >= 7);
    *pointers[FAULT ? 2 : 1] = 1;
}
#endif
