/* Allocation, and files that exist only to be mapped. */

enum { RUBBISH = 0, ZEROED = 1, VOLATILE = 3, PAGE = 4096 };

static void *allocate(u64 bytes, u64 alignment, int kind) { return (void *)kernel(ALLOCATE, bytes, alignment, kind, 0); }

API void *malloc(u64 bytes) { return allocate(bytes, 16, RUBBISH); }
API void *aligned_alloc(u64 alignment, u64 bytes) { return allocate(bytes, alignment, RUBBISH); }
ALIAS(memalign, aligned_alloc);
API void *valloc(u64 bytes) { return allocate(bytes, PAGE, RUBBISH); }
API void *crashbed_volatile_alloc(u64 bytes) { return allocate(bytes, 64, VOLATILE); }

API void *calloc(u64 count, u64 bytes) {
    return __builtin_mul_overflow(count, bytes, &bytes) ? 0 : allocate(bytes, 16, ZEROED);
}

API int posix_memalign(void **block, u64 alignment, u64 bytes) {
    if (alignment < sizeof(void *) || alignment & (alignment - 1)) return EINVAL;
    return *block = allocate(bytes, alignment, RUBBISH), 0;
}

API void free(void *block) {
    if (block) kernel(FREE, (u64)block, 0, 0, 0);
}

API u64 malloc_usable_size(void *block) { return block ? kernel(MEASURE, (u64)block, 0, 0, 0) : 0; }

API void *realloc(void *block, u64 bytes) {
    u64 held = malloc_usable_size(block);
    void *moved = memmove(malloc(bytes), block, held < bytes ? held : bytes);
    return free(block), moved;
}

API char *strndup(const char *text, u64 most) {
    u64 length = strnlen(text, most);
    char *copy = memmove(malloc(length + 1), text, length);
    return copy[length] = 0, copy;
}

API char *strdup(const char *text) { return strndup(text, -1); }

/* These are globals, so a system crash keeps the files that crashbed_create made, and no others. */
enum { FILES_MAX = 16, FIRST_FILE = 100, O_CREAT = 0100, O_EXCL = 0200, MAP_FIXED = 0x10, MAP_ANONYMOUS = 0x20 };
static struct file {
    u64 name, bytes;
    void *content;
} simulated_files[FILES_MAX];

static struct file *file_of(int descriptor) {
    if ((u32)(descriptor - FIRST_FILE) >= FILES_MAX) refuse("a file that was not opened here");
    return &simulated_files[descriptor - FIRST_FILE];
}

API int open(const char *path, int flags, ...) {
    u64 name = 0xcbf29ce484222325;
    while (*path) name = (name ^ *path++) * 0x100000001b3;
    for (int nth = 0; nth < FILES_MAX; nth++) {
        u64 held = simulated_files[nth].name;
        if (!held && !(flags & O_CREAT)) return fail(ENOENT);
        if (!held && !(held = __sync_val_compare_and_swap(&simulated_files[nth].name, 0, name))) return FIRST_FILE + nth;
        if (held == name) return flags & O_CREAT && flags & O_EXCL ? fail(EEXIST) : FIRST_FILE + nth;
    }
    refuse("more than 16 files");
}
ALIAS(open64, open);
ALIAS(shm_open, open);

/* No file has anything to read, and none can be written. */
API void *fopen(void) { return fail(ENOENT), (void *)0; }
ALIAS(fopen64, fopen);

API int access(const char *path, int mode) { return open(path, 0) < 0 ? -1 : 0; }

API int unlink(const char *path) {
    int descriptor = open(path, 0);
    return descriptor < 0 ? -1 : (file_of(descriptor)->name = 1, 0);
}
ALIAS(shm_unlink, unlink);
ALIAS(remove, unlink);

API int ftruncate(int descriptor, u64 bytes) {
    struct file *file = file_of(descriptor);
    if (file->content && bytes > file->bytes) refuse("a file that grows after it has been mapped");
    return __atomic_store_n(&file->bytes, bytes, __ATOMIC_SEQ_CST), 0;
}
ALIAS(ftruncate64, ftruncate);

API int posix_fallocate(int descriptor, u64 start, u64 bytes) {
    return start + bytes > file_of(descriptor)->bytes ? ftruncate(descriptor, start + bytes) : 0;
}

API int fstat(int descriptor, u64 *about) {
    enum { WORDS = 18, MODE = 3, SIZE = 6, REGULAR = 0100600 };
    memset(about, 0, WORDS * 8);
    return about[MODE] = REGULAR, about[SIZE] = file_of(descriptor)->bytes, 0;
}
ALIAS(fstat64, fstat);

API int stat(const char *path, u64 *about) { return access(path, 0) ? -1 : fstat(open(path, 0), about); }

static void *pages(u64 bytes) { return allocate((bytes + PAGE - 1) & -(u64)PAGE, PAGE, ZEROED); }

API void *mmap(void *wanted, u64 bytes, int protection, int flags, int descriptor, u64 start) {
    if (flags & MAP_FIXED) refuse("`mmap` at a fixed address");
    if (flags & MAP_ANONYMOUS) return pages(bytes);
    if ((flags & 3) == 2) refuse("a private `mmap` of a file");
    struct file *file = file_of(descriptor);
    if (!file->content) __sync_val_compare_and_swap(&file->content, 0, pages(file->bytes));
    return file->content + start;
}
ALIAS(mmap64, mmap);

SUCCEEDS(munmap) SUCCEEDS(close) SUCCEEDS(fchmod) SUCCEEDS(mlock) SUCCEEDS(munlock)

API int madvise(void *start, u64 bytes, int advice) {
    enum { DONT_NEED = 4, FREE_PAGES = 8, REMOVE = 9 };
    if (advice == DONT_NEED || advice == FREE_PAGES || advice == REMOVE) refuse("`madvise` that drops pages");
    return 0;
}
