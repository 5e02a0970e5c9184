/* The calls of libpmem, for a machine that lacks the real header. pmem.c defines them. */
#ifndef LIBPMEM_H
#define LIBPMEM_H

#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PMEM_MAJOR_VERSION 1
#define PMEM_MINOR_VERSION 1

enum { PMEM_FILE_CREATE = 1, PMEM_FILE_EXCL = 2, PMEM_FILE_SPARSE = 4, PMEM_FILE_TMPFILE = 8 };
enum {
    PMEM_F_MEM_NODRAIN = 1,
    PMEM_F_MEM_NONTEMPORAL = 2,
    PMEM_F_MEM_TEMPORAL = 4,
    PMEM_F_MEM_WC = 8,
    PMEM_F_MEM_WB = 16,
    PMEM_F_MEM_NOFLUSH = 32
};

void *pmem_map_file(const char *, size_t, int, mode_t, size_t *, int *);
int pmem_unmap(void *, size_t);
int pmem_is_pmem(const void *, size_t);
int pmem_has_auto_flush(void);
int pmem_has_hw_drain(void);
const char *pmem_errormsg(void);
const char *pmem_check_version(unsigned, unsigned);

void pmem_flush(const void *, size_t);
void pmem_drain(void);
void pmem_persist(const void *, size_t);
int pmem_msync(const void *, size_t);
void pmem_deep_flush(const void *, size_t);
int pmem_deep_drain(const void *, size_t);
int pmem_deep_persist(const void *, size_t);

void *pmem_memcpy(void *, const void *, size_t, unsigned);
void *pmem_memcpy_nodrain(void *, const void *, size_t);
void *pmem_memcpy_persist(void *, const void *, size_t);
void *pmem_memmove(void *, const void *, size_t, unsigned);
void *pmem_memmove_nodrain(void *, const void *, size_t);
void *pmem_memmove_persist(void *, const void *, size_t);
void *pmem_memset(void *, int, size_t, unsigned);
void *pmem_memset_nodrain(void *, int, size_t);
void *pmem_memset_persist(void *, int, size_t);

#ifdef __cplusplus
}
#endif
#endif
