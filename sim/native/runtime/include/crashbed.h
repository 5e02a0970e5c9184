/* What a driver defines, and what it may call. docs/drivers.md is the manual.
 *
 * `s` is what crashbed_create or crashbed_open returned, and `p` the process, from 0. Values and
 * keys are never 0. */
#ifndef CRASHBED_H
#define CRASHBED_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* It runs once and never crashes, but what it does not flush can be lost. */
void *crashbed_create(int processes);

/* With this, each process is a real one, and calls it at its start and after each crash. Then
 * crashbed_create is optional, and only makes the files. */
void *crashbed_open(int p);

/* The functions of one model. A queue: */
void crashbed_enqueue(void *s, int p, uint64_t v);
bool crashbed_dequeue(void *s, int p, uint64_t *v);

/* A stack: */
void crashbed_push(void *s, int p, uint64_t v);
bool crashbed_pop(void *s, int p, uint64_t *v);

/* A set: */
bool crashbed_insert(void *s, int p, uint64_t key);
bool crashbed_remove(void *s, int p, uint64_t key);
bool crashbed_contains(void *s, int p, uint64_t key);

/* A map, which may lack the last: */
void crashbed_put(void *s, int p, uint64_t key, uint64_t value);
bool crashbed_get(void *s, int p, uint64_t key, uint64_t *value);
void crashbed_delete(void *s, int p, uint64_t key);

/* A counter: */
uint64_t crashbed_fetch_add(void *s, int p, uint64_t v);
uint64_t crashbed_read(void *s, int p);

/* None: assertions and crashbed_check are the whole oracle. */
void crashbed_run(void *s, int p);

/* The rest are optional. After a system crash, alone: */
void crashbed_repair(void *s);

/* When a process comes back: */
void crashbed_restart(void *s, int p);

/* When all is quiet. Null if all is well, and else what is wrong. */
const char *crashbed_check(void *s);

/* For --property detectable: what became of the process's last operation, whose number is
 * crashbed_sequence(). If it took effect, `*result` is what it gave: 0 for empty, absent or false.
 */
enum crashbed_fate { CRASHBED_UNKNOWN, CRASHBED_NO_EFFECT, CRASHBED_TOOK_EFFECT };
enum crashbed_fate crashbed_recover(void *s, int p, uint64_t *result);

/* These three are asked before anything runs, and may use no global.
 * Whether a process may perform an operation, such as "enqueue": */
bool crashbed_may(int p, const char *operation);

/* How many values, or keys 2, 4, 6 and so on, to put in once, right after crashbed_create. The
 * most is 10,000. */
int crashbed_prefill(void);

/* Whether reading freed memory is part of the design: */
bool crashbed_reads_freed(void);

/* A driver may call these. Zeroed shared memory, which a system crash zeroes again: */
void *crashbed_volatile_alloc(size_t bytes);

/* The number of the process's present operation, from 1: */
uint64_t crashbed_sequence(void);

/* A number below `bound`, of which the explorer tries each: */
uint64_t crashbed_random(uint64_t bound);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
#endif
