/* Five durable algorithms, chosen with -D. `in_rust.rs` has each in Rust, step for step. */
#include <crashbed.h>
#include <immintrin.h>
#include <stdatomic.h>
#include <stdlib.h>

#define CAS __sync_bool_compare_and_swap
#define FLUSH(cell) _mm_clwb((void *)&(cell))

struct node {
    volatile uint64_t value;
    struct node *volatile next;
};

struct root {
    struct node *volatile head;
    _Alignas(64) struct node *volatile tail;
    _Alignas(64) volatile uint64_t words[4];
    _Alignas(64) struct node first;
};

void *crashbed_create(int processes) {
    struct root *root = aligned_alloc(64, sizeof *root);
    *root = (struct root){0};
#ifdef QUEUE
    root->head = root->tail = &root->first;
#endif
    for (int line = 0; line < 4; line++) FLUSH(((char *)root)[64 * line]);
    _mm_sfence();
    return root;
}

#ifdef QUEUE
void crashbed_enqueue(void *s, int p, uint64_t v) {
    struct root *root = s;
    struct node *node = malloc(sizeof *node);
    node->value = v;
    node->next = 0;
    FLUSH(*node);
    for (;;) {
        struct node *last = root->tail, *next = last->next;
        if (next) {
            FLUSH(last->next);
            CAS(&root->tail, last, next);
        } else if (CAS(&last->next, 0, node)) {
            FLUSH(last->next);
            CAS(&root->tail, last, node);
            return;
        }
    }
}

bool crashbed_dequeue(void *s, int p, uint64_t *v) {
    struct root *root = s;
    for (;;) {
        struct node *first = root->head, *next = first->next;
        if (!next) {
            FLUSH(root->head);
            _mm_sfence();
            return false;
        }
        FLUSH(first->next);
        if (CAS(&root->head, first, next)) {
            FLUSH(root->head);
            _mm_sfence();
            return *v = next->value, true;
        }
    }
}
#elif defined STACK
void crashbed_push(void *s, int p, uint64_t v) {
    struct root *root = s;
    struct node *node = malloc(sizeof *node), *top;
    node->value = v;
    do {
        node->next = top = root->head;
        FLUSH(*node);
    } while (!CAS(&root->head, top, node));
    FLUSH(root->head);
    _mm_sfence();
}

bool crashbed_pop(void *s, int p, uint64_t *v) {
    struct root *root = s;
    struct node *top;
    while ((top = root->head) && !CAS(&root->head, top, top->next)) {}
    FLUSH(root->head);
    _mm_sfence();
    return top && (*v = top->value);
}
#elif defined COUNTER
uint64_t crashbed_fetch_add(void *s, int p, uint64_t v) {
    struct root *root = s;
    uint64_t before = __sync_fetch_and_add(root->words, v);
    FLUSH(root->words);
    _mm_sfence();
    return before;
}

uint64_t crashbed_read(void *s, int p) { return crashbed_fetch_add(s, p, 0); }
#elif defined SET
static bool settled(struct root *root, uint64_t held) { return FLUSH(root->words), _mm_sfence(), held; }
#define WORD (((struct root *)s)->words + key)
bool crashbed_insert(void *s, int p, uint64_t key) { return !settled(s, __sync_lock_test_and_set(WORD, 1)); }
bool crashbed_remove(void *s, int p, uint64_t key) { return settled(s, __sync_lock_test_and_set(WORD, 0)); }
bool crashbed_contains(void *s, int p, uint64_t key) { return settled(s, *WORD); }
#elif defined MAP
static atomic_bool is_taken;

static uint64_t locked(struct root *root, uint64_t key, uint64_t value) {
    while (atomic_exchange(&is_taken, true)) {}
    if (value) root->words[key] = value;
    value = root->words[key];
    FLUSH(root->words);
    _mm_sfence();
    atomic_store_explicit(&is_taken, false, memory_order_release);
    return value;
}

void crashbed_put(void *s, int p, uint64_t key, uint64_t value) { locked(s, key, value); }
bool crashbed_get(void *s, int p, uint64_t key, uint64_t *value) { return *value = locked(s, key, 0); }
#endif
