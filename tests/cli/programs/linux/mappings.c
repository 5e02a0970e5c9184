// Mapping, moving, protecting and dropping pages.
#include "check.h"
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>

enum { PAGE = 4096, DATA = PROT_READ | PROT_WRITE, ZEROS = MAP_PRIVATE | MAP_ANONYMOUS };

static char *map(int pages, int flags, int file) {
    char *start = mmap(NULL, pages * PAGE, DATA, flags, file, 0);
    assert(start != MAP_FAILED && (long)start % PAGE == 0);
    return start;
}

static int is_mapped(char *page) { return msync(page, PAGE, MS_ASYNC) == 0; }

static int new_file(const char *name, int pages) {
    int file = open(name, O_RDWR | O_CREAT, 0600);
    assert(ftruncate(file, pages * PAGE) == 0);
    return file;
}

static void bad_arguments_fail(void) {
    char *page = map(1, ZEROS, -1);
    FAILS(mmap(NULL, 0, DATA, ZEROS, -1, 0), EINVAL);
    FAILS(mmap(NULL, PAGE, DATA, MAP_ANONYMOUS, -1, 0), EINVAL);
    FAILS(mmap(NULL, PAGE, DATA, MAP_ANONYMOUS | MAP_SHARED_VALIDATE, -1, 0), EINVAL);
    FAILS(mmap(NULL, PAGE, DATA, MAP_PRIVATE, 99, 0), EBADF);
    FAILS(mmap(NULL, 1L << 60, PROT_NONE, ZEROS, -1, 0), ENOMEM);
    FAILS(mmap(page + 1, PAGE, DATA, ZEROS | MAP_FIXED, -1, 0), EINVAL);
    FAILS(munmap(page + 1, PAGE), EINVAL);
    FAILS(munmap(page, 0), EINVAL);
    FAILS(mprotect(page + 1, PAGE, DATA), EINVAL);
    FAILS(madvise(page, PAGE, 999), EINVAL);
    FAILS(msync(page, PAGE, MS_SYNC | MS_ASYNC), EINVAL);
    FAILS(mremap(page, PAGE, 0, 0), EINVAL);
    FAILS(mremap(page, PAGE, PAGE, MREMAP_FIXED, page + PAGE), EINVAL);
}

static void a_hole_can_be_cut_and_filled(void) {
    char *pages = memset(map(3, ZEROS, -1), 1, 3 * PAGE), *hole = pages + PAGE;
    assert(munmap(hole, 1) == 0 && munmap(hole, PAGE) == 0 && !is_mapped(hole));
    FAILS(mprotect(pages, 3 * PAGE, DATA), ENOMEM);
    FAILS(madvise(pages, 3 * PAGE, MADV_NORMAL), ENOMEM);
    FAILS(mlock(hole, 1), ENOMEM);
    unsigned char resident[3] = {0};
    FAILS(mincore(pages, 3 * PAGE, resident), ENOMEM);
    FAILS(mincore(pages + 1, 1, resident), EINVAL);
    FAILS(mincore(pages, 1, (void *)hole), EFAULT);
    assert(mincore(pages, 1, resident) == 0 && resident[0] == 1 && resident[1] == 0);
    FAILS(mremap(hole, PAGE, PAGE, 0), EFAULT);
    FAILS(getcwd(hole, PAGE) ? 0 : -1, EFAULT);
    assert(mmap(hole, PAGE, DATA, ZEROS, -1, 0) == hole && hole[-1] == 1 && hole[0] == 0);
    assert(mmap(hole, PAGE, DATA, ZEROS, -1, 0) != hole);
    FAILS(mmap(hole, PAGE, DATA, ZEROS | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    assert(mmap(pages, PAGE, DATA, ZEROS | MAP_FIXED, -1, 0) == pages);
    assert(pages[0] == 0 && pages[2 * PAGE] == 1 && mlock(pages, 1) == 0 && munlock(pages, 1) == 0);
}

static void a_reservation_is_used_bit_by_bit(void) {
    char *start = mmap(NULL, 1L << 32, PROT_NONE, ZEROS | MAP_NORESERVE, -1, 0);
    char *page = start + (1L << 31);
    assert(mprotect(page, PAGE, DATA) == 0 && ++page[9] == 1);
    assert(mprotect(page, PAGE, PROT_READ) == 0 && page[9] == 1);
    FAILS(getcwd(page, PAGE) ? 0 : -1, EFAULT);
    assert(munmap(start, 1L << 32) == 0);
}

static void remapping_keeps_contents(void) {
    char *pages = memset(map(4, ZEROS, -1), 2, 4 * PAGE), *target = map(3, ZEROS, -1);
    FAILS(mremap(pages, PAGE, 2 * PAGE, 0), ENOMEM);
    assert(mremap(pages, 3 * PAGE, PAGE, 0) == pages && !is_mapped(pages + PAGE));
    assert(mremap(pages, PAGE, 3 * PAGE, 0) == pages && pages[0] == 2 && pages[PAGE] == 0);
    assert(mprotect(pages + PAGE, 0, PROT_NONE) == 0);
    char *moved = mremap(pages, 3 * PAGE, 9 * PAGE, MREMAP_MAYMOVE);
    assert(moved != MAP_FAILED && !is_mapped(pages) && moved[0] == 2 && moved[8 * PAGE] == 0);
    assert(mremap(moved, 9 * PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target) == target);
    assert(target[0] == 2 && !is_mapped(moved + PAGE));
}

static void a_child_shares_only_shared_pages(void) {
    char *own = map(1, ZEROS, -1), *shared = map(1, MAP_SHARED | MAP_ANONYMOUS, -1);
    *own = 1;
    pid_t child = fork();
    if (child == 0) {
        *shared = ++*own;
        _exit(munmap(shared, PAGE));
    }
    assert(status_of(child) == 0 && *own == 1 && *shared == 2);
    assert(madvise(own, PAGE, MADV_DONTNEED) == 0 && *own == 0);
    assert(madvise(shared, PAGE, MADV_DONTNEED) == 0 && *shared == 2);
    FAILS(madvise(shared, PAGE, MADV_FREE), EINVAL);
}

static void views_of_a_file_agree_until_one_is_copied(void) {
    int file = new_file("views", 2);
    volatile char *shared = map(2, MAP_SHARED, file), *copy = map(2, MAP_PRIVATE, file);
    volatile char *second = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, file, PAGE);
    char byte;
    assert(copy[0] == 0 && second[0] == 0 && pwrite(file, "a", 1, 0) == 1);
    shared[PAGE] = 'b';
    assert(shared[0] == 'a' && copy[0] == 'a' && second[0] == 'b');
    assert(pread(file, &byte, 1, PAGE) == 1 && byte == 'b');
    copy[0] = 'c';
    shared[1] = 'd';
    assert(shared[0] == 'a' && copy[1] == 0);
    assert(madvise((void *)copy, PAGE, MADV_DONTNEED) == 0 && copy[0] == 'a' && copy[1] == 'd');
    assert(ftruncate(file, 9 * PAGE) == 0 && pwrite(file, "e", 1, 8 * PAGE) == 1);
    assert(close(file) == 0 && unlink("views") == 0);
    shared = mremap((void *)shared, 2 * PAGE, 9 * PAGE, MREMAP_MAYMOVE);
    assert(shared[8 * PAGE] == 'e' && msync((void *)shared, 9 * PAGE, MS_SYNC) == 0);
}

static void a_descriptor_limits_its_mappings(void) {
    close(new_file("rights", 1));
    int reader = open("rights", O_RDONLY), writer = open("rights", O_WRONLY);
    FAILS(mmap(NULL, PAGE, DATA, MAP_SHARED, reader, 0), EACCES);
    FAILS(mmap(NULL, PAGE, PROT_WRITE, MAP_SHARED, writer, 0), EACCES);
    FAILS(mmap(NULL, PAGE, PROT_READ, MAP_SHARED, open(".", O_RDONLY), 0), ENODEV);
    FAILS(mprotect(mmap(NULL, PAGE, PROT_READ, MAP_SHARED, reader, 0), PAGE, DATA), EACCES);
    *map(1, MAP_PRIVATE, reader) = 1;
}

static void new_code_replaces_old(void) {
    char *page = map(1, ZEROS, -1);
    for (char answer = 1; answer <= 2; answer++) {
        // This is `mov $answer, %eax; ret`.
        memcpy(page, (char[]){0xb8, answer, 0, 0, 0, 0xc3}, 6);
        assert(mprotect(page, PAGE, PROT_READ | PROT_EXEC) == 0);
        assert(((int (*)(void))page)() == answer && mprotect(page, PAGE, DATA) == 0);
    }
}

static void the_break_moves(void) {
    char *start = sbrk(3 * PAGE), *far = start + 2 * PAGE;
    *far = 1;
    assert(brk(start) == 0 && sbrk(3 * PAGE) == start && *(volatile char *)far == 0);
    assert(syscall(SYS_brk, 1) == (long)start + 3 * PAGE);
}

static void a_store_changes_the_times_of_its_file(void) {
    int file = open("stamped", O_RDWR | O_CREAT, 0600);
    struct timespec long_ago[2] = {{1}, {1}};
    struct stat about;
    assert(ftruncate(file, PAGE) == 0 && futimens(file, long_ago) == 0);
    FAILS(mmap(NULL, -PAGE, DATA, MAP_SHARED, file, 0), ENOMEM);
    char *page = map(1, MAP_SHARED, file);
    assert(fstat(file, &about) == 0 && about.st_mtime == 1);
    *page = 1;
    // Linux does not keep this time on every file system in memory.
    struct statfs system;
    assert(msync(page, PAGE, MS_SYNC) == 0 && fstat(file, &about) == 0 &&
           fstatfs(file, &system) == 0);
    assert(about.st_mtime > 1 || system.f_type == TMPFS_MAGIC);
}

int main(void) {
    a_store_changes_the_times_of_its_file();
    bad_arguments_fail();
    a_hole_can_be_cut_and_filled();
    a_reservation_is_used_bit_by_bit();
    remapping_keeps_contents();
    a_child_shares_only_shared_pages();
    views_of_a_file_agree_until_one_is_copied();
    a_descriptor_limits_its_mappings();
    new_code_replaces_old();
    the_break_moves();
}
