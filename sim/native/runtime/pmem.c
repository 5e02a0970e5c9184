/* libpmem, with `clwb` and `sfence`. */

API void pmem_flush(const void *start, u64 bytes) {
    for (const u8 *at = start; at < (u8 *)start + bytes; at = (u8 *)(((u64)at | 63) + 1))
        __asm__ volatile("clwb %0" : : "m"(*at) : "memory");
}
ALIAS(pmem_deep_flush, pmem_flush);

API int pmem_drain(void) {
    __asm__ volatile("sfence" : : : "memory");
    return 0;
}
ALIAS(pmem_deep_drain, pmem_drain);

API int pmem_persist(const void *start, u64 bytes) { return pmem_flush(start, bytes), pmem_drain(); }
ALIAS(pmem_deep_persist, pmem_persist);
ALIAS(pmem_msync, pmem_persist);
ALIAS(msync, pmem_persist);

enum { NO_DRAIN = 1, NO_FLUSH = 32 };

static void *written(void *start, u64 bytes, u32 flags) {
    if (!(flags & NO_FLUSH)) pmem_flush(start, bytes);
    if (!(flags & (NO_FLUSH | NO_DRAIN))) pmem_drain();
    return start;
}

#define WRITER(name, type)                                                                                     \
    API void *pmem_##name(void *to, type from, u64 bytes, u32 flags) { return written(name(to, from, bytes), bytes, flags); } \
    API void *pmem_##name##_persist(void *to, type from, u64 bytes) { return pmem_##name(to, from, bytes, 0); } \
    API void *pmem_##name##_nodrain(void *to, type from, u64 bytes) { return pmem_##name(to, from, bytes, NO_DRAIN); }
WRITER(memcpy, const void *)
WRITER(memmove, const void *)
WRITER(memset, int)

API void *pmem_map_file(const char *path, u64 bytes, int flags, u32 mode, u64 *mapped, int *is_pmem) {
    enum { CREATE = 1, EXCLUSIVE = 2, TEMPORARY = 8, SHARED = 1 };
    int file = flags & TEMPORARY ? 0 : open(path, (flags & CREATE ? O_CREAT : 0) | (flags & EXCLUSIVE ? O_EXCL : 0));
    if (file < 0) return 0;
    if (file && flags & CREATE) ftruncate(file, bytes);
    if (file) bytes = file_of(file)->bytes;
    if (mapped) *mapped = bytes;
    if (is_pmem) *is_pmem = 1;
    return file ? mmap(0, bytes, 0, SHARED, file, 0) : pages(bytes);
}

API int pmem_is_pmem(void) { return 1; }
API const char *pmem_errormsg(void) { return strerror(errno); }
API const char *pmem_check_version(void) { return 0; }
SUCCEEDS(pmem_unmap) SUCCEEDS(pmem_has_auto_flush) SUCCEEDS(pmem_has_hw_drain)
