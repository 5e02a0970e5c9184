// The allocator, and the string routines, which read past the ends of its blocks.
#include "check.h"
#include <malloc.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <wchar.h>

enum { SMALL = 70, LARGE = 1 << 20 };

// Hides a pointer from the compiler, which would otherwise work out the calls itself.
static void *opaque(void *volatile pointer) { return pointer; }

static void sizes_at_the_extremes(void) {
    volatile size_t huge = SIZE_MAX / 2;
    void *first = opaque(malloc(0)), *second = opaque(malloc(0));
    assert(first && second && first != second && malloc_usable_size(NULL) == 0);
    assert(!opaque(realloc(first, 0)));
    free(opaque(NULL));
    FAILS(opaque(malloc(huge)) ? 0 : -1, ENOMEM);
    FAILS(opaque(calloc(huge, 4)) ? 0 : -1, ENOMEM);
    FAILS(opaque(realloc(opaque(second), huge)) ? 0 : -1, ENOMEM);
    FAILS(opaque(reallocarray(opaque(second), huge, 4)) ? 0 : -1, ENOMEM);
    free(second);
}

static void blocks_are_aligned(void) {
    void *block;
    for (size_t alignment = 8; alignment <= 1 << 16; alignment *= 2) {
        assert(posix_memalign(&block, alignment, 3) == 0);
        void *all[] = {block, aligned_alloc(alignment, alignment), memalign(alignment, 100)};
        for (int nth = 0; nth < 3; nth++) {
            assert(all[nth] && (uintptr_t)opaque(all[nth]) % alignment == 0);
            free(memset(opaque(all[nth]), 1, 3));
        }
    }
    assert(posix_memalign(&block, 24, 8) == EINVAL && posix_memalign(&block, 4, 8) == EINVAL);
    assert((uintptr_t)(block = opaque(valloc(1))) % 4096 == 0);
    free(block);
    assert(malloc_usable_size(block = pvalloc(1)) >= 4096);
    free(block);
}

static void resizing_keeps_contents(void) {
    char *block = opaque(realloc(opaque(NULL), 1));
    size_t size = 1;
    for (block[0] = 'a'; size < LARGE; size *= 3) {
        block[size - 1] = 'a';
        block = opaque(realloc(block, 3 * size));
        assert((uintptr_t)block % 16 == 0 && block[0] == 'a' && block[size - 1] == 'a');
        assert(malloc_usable_size(block) >= 3 * size);
        block[malloc_usable_size(block) - 1] = 'z';
    }
    assert(*(block = opaque(realloc(block, 1))) == 'a');
    free(block);
}

static void cleared_blocks_are_zero(size_t size) {
    free(opaque(memset(opaque(malloc(size)), 0xff, size)));
    char *block = opaque(calloc(size, 1));
    for (size_t nth = 0; nth < size; nth++)
        assert(block[nth] == 0);
    free(block);
}

static void texts_fill_their_blocks(size_t length) {
    char *text = opaque(memset(malloc(length + 1), 'a', length)), *end = text + length;
    *end = 0;
    char *copy = opaque(strdup(text));
    assert(strlen(text) == length && strnlen(text, 999) == length && strchrnul(text, 'b') == end);
    assert(!strchr(text, 'b') && !strrchr(text, 'b') && rawmemchr(text, 0) == end);
    assert(!memchr(text, 'b', length) && !memrchr(text, 'b', length) && !strstr(text, "ab"));
    assert(!strcmp(text, copy) && !strncmp(text, copy, 999) && !strcasecmp(text, copy));
    assert(!memcmp(text, copy, length + 1) && !strpbrk(text, "bc") &&
           !memmem(text, length, "ab", 2));
    assert(strspn(text, "ab") == length && strcspn(text, "bc") == length);
    assert(stpcpy(copy, text) == copy + length && stpncpy(copy, opaque(text), length + 1));
    *copy = 0;
    assert(strlen(opaque(strcat(opaque(copy), text))) == length);
    assert(snprintf(copy, length + 1, "%s", (char *)opaque(text)) == length);
    free(opaque(memmove(text, text + 1, length)));
    free(copy);
}

static void wide_texts_fill_their_blocks(size_t length) {
    wchar_t *text = opaque(wmemset(calloc(length + 1, sizeof *text), L'a', length));
    wchar_t *copy = opaque(wcsdup(text));
    assert(wcslen(text) == length && !wcschr(text, L'b') && !wcsrchr(text, L'b'));
    assert(!wcscmp(text, wcscpy(copy, text)) && !wmemchr(text, L'b', length));
    free(text);
    free(copy);
}

static void *replace(void *block) {
    free(block);
    return strdup("from a thread");
}

static void blocks_cross_threads_and_forks(void) {
    pthread_t thread;
    void *block;
    assert(pthread_create(&thread, NULL, replace, malloc(10)) == 0);
    assert(pthread_join(thread, &block) == 0);
    pid_t child = fork();
    assert(!strcmp(block, "from a thread"));
    free(replace(block));
    if (child == 0)
        _exit(0);
    assert(status_of(child) == 0);
}

int main(void) {
    sizes_at_the_extremes();
    blocks_are_aligned();
    resizing_keeps_contents();
    for (size_t size = 0; size <= SMALL; size++) {
        cleared_blocks_are_zero(size);
        texts_fill_their_blocks(size);
        wide_texts_fill_their_blocks(size);
    }
    blocks_cross_threads_and_forks();
}
