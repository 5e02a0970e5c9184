/* Stands in for libpmem where that is not installed. It takes all memory for persistent, and
 * flushes with `clwb` and `sfence`. */
#define _GNU_SOURCE
#include "include/libpmem.h"
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* A driver's own definition of a name wins. */
#define API __attribute__((weak))

enum { LINE_BYTES = 64 };

API void pmem_flush(const void *start, size_t bytes) {
    const char *end = (const char *)start + bytes;
    for (const char *at = start; at < end; at += LINE_BYTES - (uintptr_t)at % LINE_BYTES)
        __asm__ volatile("clwb %0" : : "m"(*at) : "memory");
}

API void pmem_drain(void) { __asm__ volatile("sfence" : : : "memory"); }

API void pmem_persist(const void *start, size_t bytes) {
    pmem_flush(start, bytes);
    pmem_drain();
}

API int pmem_msync(const void *start, size_t bytes) {
    uintptr_t before = (uintptr_t)start % getpagesize();
    return msync((char *)start - before, before + bytes, MS_SYNC);
}

API void pmem_deep_flush(const void *start, size_t bytes) { pmem_flush(start, bytes); }

API int pmem_deep_drain(const void *start, size_t bytes) {
    pmem_drain();
    return 0;
}

API int pmem_deep_persist(const void *start, size_t bytes) {
    pmem_persist(start, bytes);
    return 0;
}

static void *written(void *start, size_t bytes, unsigned flags) {
    if (!(flags & PMEM_F_MEM_NOFLUSH))
        pmem_flush(start, bytes);
    if (!(flags & (PMEM_F_MEM_NOFLUSH | PMEM_F_MEM_NODRAIN)))
        pmem_drain();
    return start;
}

#define WRITER(name, source)                                                                       \
    API void *pmem_##name(void *to, source from, size_t bytes, unsigned flags) {                   \
        return written(name(to, from, bytes), bytes, flags);                                       \
    }                                                                                              \
    API void *pmem_##name##_persist(void *to, source from, size_t bytes) {                         \
        return pmem_##name(to, from, bytes, 0);                                                    \
    }                                                                                              \
    API void *pmem_##name##_nodrain(void *to, source from, size_t bytes) {                         \
        return pmem_##name(to, from, bytes, PMEM_F_MEM_NODRAIN);                                   \
    }

WRITER(memcpy, const void *)
WRITER(memmove, const void *)
WRITER(memset, int)

/* Gives the file its length, or else finds that out. It returns an error's number, or 0. */
static int measure(int file, int flags, size_t *bytes) {
    struct stat about;
    if (!(flags & PMEM_FILE_CREATE)) {
        if (fstat(file, &about))
            return errno;
        *bytes = about.st_size;
        return 0;
    }
    if (ftruncate(file, *bytes))
        return errno;
    return flags & PMEM_FILE_SPARSE ? 0 : posix_fallocate(file, 0, *bytes);
}

API void *pmem_map_file(const char *path, size_t bytes, int flags, mode_t mode, size_t *mapped,
                        int *is_pmem) {
    int known = PMEM_FILE_CREATE | PMEM_FILE_EXCL | PMEM_FILE_SPARSE | PMEM_FILE_TMPFILE;
    int creates = flags & PMEM_FILE_CREATE, is_temporary = flags & PMEM_FILE_TMPFILE;
    if (flags & ~known || !creates != !bytes || (is_temporary && !creates)) {
        errno = EINVAL;
        return NULL;
    }
    int how = is_temporary ? O_TMPFILE : creates ? O_CREAT : 0;
    int file = open(path, O_RDWR | how | (flags & PMEM_FILE_EXCL ? O_EXCL : 0), mode);
    if (file < 0)
        return NULL;
    int error = measure(file, flags, &bytes);
    void *start = error ? MAP_FAILED : mmap(0, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    error = start == MAP_FAILED && !error ? errno : error;
    close(file);
    if (error) {
        errno = error;
        return NULL;
    }
    if (mapped)
        *mapped = bytes;
    if (is_pmem)
        *is_pmem = 1;
    return start;
}

API int pmem_unmap(void *start, size_t bytes) { return munmap(start, bytes); }
API int pmem_is_pmem(const void *start, size_t bytes) { return 1; }
API int pmem_has_auto_flush(void) { return 0; }
API int pmem_has_hw_drain(void) { return 0; }
API const char *pmem_errormsg(void) { return strerror(errno); }

API const char *pmem_check_version(unsigned major, unsigned minor) {
    return major == PMEM_MAJOR_VERSION && minor <= PMEM_MINOR_VERSION ? NULL : "another version";
}
