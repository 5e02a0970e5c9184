/* Computes one number with as many kinds of instruction as a compiler can be got to use. The real
 * processor and the interpreter must agree on it. */
#define _GNU_SOURCE
#include <assert.h>
#include <math.h>
#include <setjmp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

typedef unsigned __int128 u128;
static __thread uint64_t state = 88172645463325252u, sum;

static __attribute__((noinline)) uint64_t next(void) {
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return state % 5 ? state >> state % 61 : -(state % 3);
}

static __attribute__((noinline)) void mix(uint64_t value) {
    sum = (sum ^ value) * 0x100000001b3 + (sum >> 29);
}

static void mix_bytes(const void *bytes, size_t count) {
    for (size_t at = 0; at < count; at++)
        mix(((const uint8_t *)bytes)[at]);
}

#define EACH(expression)                                                                           \
    for (int i = 0; i < 40; i++)                                                                   \
        c[i] = (expression);                                                                       \
    mix_bytes(c, sizeof c)

#define INTEGERS(name, T, U, Wide)                                                                 \
    static __attribute__((noinline)) void name(void) {                                             \
        enum { BITS = 8 * sizeof(T) };                                                             \
        T a[40], b[40], c[40];                                                                     \
        for (int i = 0; i < 40; i++)                                                               \
            a[i] = next(), b[i] = next();                                                          \
        EACH((U)a[i] + (U)b[i]);                                                                   \
        EACH((U)a[i] - (U)b[i]);                                                                   \
        EACH(1u * (U)a[i] * (U)b[i]);                                                              \
        EACH(a[i] & ~b[i] ^ (a[i] | 77));                                                          \
        EACH(a[i] < b[i] ? a[i] : b[i]);                                                           \
        EACH(a[i] > b[i] ? 3 : a[i] == b[39 - i]);                                                 \
        EACH(a[i] >> 3 ^ (U)b[i] << 2);                                                            \
        EACH(a[i] >> ((U)b[i] % BITS));                                                            \
        EACH((U)a[i] << (b[i] & (BITS - 1)) | (U)a[i] >> (-(U)b[i] & (BITS - 1)));                 \
        EACH(a[i] / (T)((U)b[i] / 4 + 1) ^ a[i] % (T)((U)b[i] / 4 + 1) ^ a[i] / 7);                \
        EACH((Wide)a[i] * (Wide)b[i] >> BITS);                                                     \
        EACH(a[i / 2 * 2 + 1 - i % 2] ^ b[i / 2]);                                                 \
        EACH(((uint8_t *)a)[i] + ((int8_t *)b)[i]);                                                \
        EACH(__builtin_popcountl((U)a[i]) + __builtin_clzl((U)a[i] | 1) +                          \
             __builtin_ctzl(a[i] | 64));                                                           \
        T total = 0, held = a[0], spare;                                                           \
        for (int i = 0; i < 40; i++) {                                                             \
            total ^= a[i], mix(__builtin_add_overflow(a[i], b[i], &spare) +                        \
                               2 * __builtin_mul_overflow(a[i], b[i], &spare));                    \
            mix(__atomic_fetch_add(&held, a[i], 5) ^ __atomic_exchange_n(&held, b[i], 5) ^         \
                __atomic_fetch_or(&held, a[i], 5));                                                \
            mix(!__atomic_sub_fetch(&held, 1, 5) +                                                 \
                __sync_val_compare_and_swap(&held, i % 2 ? held : 0, a[i]));                       \
        }                                                                                          \
        mix(total);                                                                                \
    }
INTEGERS(bytes, uint8_t, uint8_t, uint32_t)
INTEGERS(signed_bytes, int8_t, uint8_t, int32_t)
INTEGERS(halves, uint16_t, uint16_t, uint32_t)
INTEGERS(signed_halves, int16_t, uint16_t, int32_t)
INTEGERS(words, uint32_t, uint32_t, uint64_t)
INTEGERS(signed_words, int32_t, uint32_t, int64_t)
INTEGERS(longs, uint64_t, uint64_t, u128)
INTEGERS(signed_longs, int64_t, uint64_t, __int128)

#define FLOATS(name, T)                                                                            \
    static __attribute__((noinline)) void name(void) {                                             \
        T a[40], b[40], c[40];                                                                     \
        for (int i = 0; i < 40; i++)                                                               \
            a[i] = (int)next(), b[i] = next() | 1;                                                 \
        EACH(a[i] * 3 + b[i] / 7 - a[i] / b[i]);                                                   \
        EACH(a[i] < b[i] ? a[i] : -b[i]);                                                          \
        EACH((int)(a[i] / 3) + (float)floor(b[i] / 9) + sqrt(b[i]));                               \
        for (int i = 0; i < 40; i++)                                                               \
            mix((uint64_t)(b[i] / 2) + (a[i] >= c[i]));                                            \
    }
FLOATS(singles, float)
FLOATS(doubles, double)

struct __attribute__((packed)) odd {
    char tag;
    uint64_t wide;
    unsigned low : 3, high : 19;
    uint16_t rest[60];
};

static __attribute__((noinline)) struct odd changed(struct odd it) {
    return it.wide ^= next(), it.high += it.low + 5, it;
}
static int rising(const void *left, const void *right) {
    return *(uint16_t *)left - *(uint16_t *)right;
}
static __attribute__((noinline)) void leap(jmp_buf to) { longjmp(to, 7); }

static void library(void) {
    struct odd *odd = calloc(1, sizeof *odd);
    for (int i = 0; i < 8; i++)
        odd->rest[i] = next(), odd->low = i, *odd = changed(*odd);
    qsort(odd->rest, 8, 2, rising);
    memmove((char *)odd + 3, odd, 29), memmove(odd, (char *)odd + 5, 21);
    odd = realloc(odd, 300);
    mix_bytes(odd, 60), free(odd);

    char text[99];
    mix(snprintf(text, sizeof text, "%5d|%-4u|%08lx|%s|%c|%.3s|%+hd|%%", -42, 7, next(), "text",
                 'c', "longer", 9));
    mix_bytes(text, strlen(text));
    mix(strchr(text, '|') - text), mix(strstr(text, "lon") - text), mix(strtol(text, 0, 10));
    mix(strcmp(text, "  -42|8") < 0), mix(memcmp(text, "  -42|6  ", 9) > 0);

    u128 wide = (u128)next() << 64 | next(), cell = 5;
    mix(wide / (next() | 1) >> next() % 128), mix(wide << next() % 128 >> 64),
        mix(__builtin_bswap64(wide));
    mix(__atomic_fetch_add(&cell, wide, 5) + (__atomic_load_n(&cell, 5) >> 64));
    struct {
        uint64_t parts[3];
    } large = {{1, 2, 3}}, other = {{next()}}, seen;
    __atomic_exchange(&large, &other, &seen, 5);
    mix(__atomic_compare_exchange(&large, &seen, &other, 0, 5, 5) + seen.parts[0]);

    struct tm parts;
    gmtime_r(&(time_t){next() % 4000000000}, &parts);
    mix_bytes(&parts, 8 * sizeof(int));
    jmp_buf back;
    if (setjmp(back) != 7)
        leap(back);
}

static uint64_t workout(void) {
    for (int round = 0; round < 4; round++) {
        bytes(), signed_bytes(), halves(), signed_halves(), words(), signed_words(), longs(),
            signed_longs();
        singles(), doubles(), library();
    }
    return sum;
}

#include "verdict.h"
