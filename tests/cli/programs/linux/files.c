// Reading, writing, seeking, sizing and copying regular files.
#include "check.h"
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/uio.h>

#define HOLDS(file, text) holds(file, text, sizeof text - 1)

static int holds(int file, const char *text, size_t length) {
    char bytes[64];
    return pread(file, bytes, sizeof bytes, 0) == length && !memcmp(bytes, text, length);
}

static int file_with(const char *name, const char *text) {
    int file = open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
    assert(file >= 0 && write(file, text, strlen(text)) == strlen(text));
    return file;
}

static off_t offset_of(int file) { return lseek(file, 0, SEEK_CUR); }

static void opening(void) {
    FAILS(open("opened", O_RDONLY), ENOENT);
    int file = file_with("opened", "abc");
    FAILS(open("opened", O_RDWR | O_CREAT | O_EXCL, 0600), EEXIST);
    FAILS(open("opened", O_RDONLY | O_DIRECTORY), ENOTDIR);
    FAILS(open(".", O_WRONLY), EISDIR);
    FAILS(open("new/", O_WRONLY | O_CREAT, 0600), EISDIR);
    assert(open("opened", O_WRONLY | O_CREAT, 0600) >= 0 && HOLDS(file, "abc"));
    assert(creat("opened", 0600) >= 0 && HOLDS(file, "") && offset_of(file) == 3);
    char byte;
    FAILS(read(open("opened", O_WRONLY), &byte, 1), EBADF);
    FAILS(write(open("opened", O_RDONLY), "x", 1), EBADF);
    FAILS(read(open(".", O_RDONLY), &byte, 1), EISDIR);
}

static void offsets(void) {
    char bytes[8];
    int file = file_with("offsets", "abcdef");
    assert(read(file, bytes, 8) == 0 && lseek(file, -4, SEEK_END) == 2);
    assert(read(file, bytes, 2) == 2 && !memcmp(bytes, "cd", 2));
    assert(pwrite(file, "X", 1, 0) == 1 && pread(file, bytes, 8, 5) == 1 && offset_of(file) == 4);
    assert(lseek(file, 4, SEEK_CUR) == 8 && write(file, "", 0) == 0 && HOLDS(file, "Xbcdef"));
    assert(write(file, "Y", 1) == 1 && HOLDS(file, "Xbcdef\0\0Y"));
    assert(lseek(file, 1, SEEK_DATA) == 1 && lseek(file, 1, SEEK_HOLE) == 9);
    FAILS(lseek(file, 9, SEEK_DATA), ENXIO);
    FAILS(lseek(file, -10, SEEK_END), EINVAL);
    FAILS(lseek(file, 0, 99), EINVAL);
    FAILS(pread(file, bytes, 1, -1), EINVAL);
}

static void appending(void) {
    int file = file_with("appended", "a"), end = open("appended", O_WRONLY | O_APPEND | O_SYNC);
    assert(write(file, "b", 1) == 1 && write(end, "c", 1) == 1 && offset_of(end) == 3);
    assert(pwrite(end, "d", 1, 0) == 1 && offset_of(end) == 3 && HOLDS(file, "abcd"));
}

static void appends_do_not_mix(void) {
    static char bytes[10000];
    int file = open("log", O_RDWR | O_CREAT | O_APPEND, 0600);
    pid_t child = fork();
    memset(bytes, child ? 'p' : 'c', 5000);
    assert(write(file, bytes, 5000) == 5000);
    if (!child)
        _exit(0);
    assert(status_of(child) == 0 && pread(file, bytes, 10000, 0) == 10000);
    assert(!memcmp(bytes, bytes + 1, 4999) && !memcmp(bytes + 5000, bytes + 5001, 4999));
    assert(bytes[0] != bytes[5000]);
}

static void vectors(void) {
    char one[2], other[8];
    int file = file_with("vectors", "");
    struct iovec from[] = {{"ab", 2}, {0, 0}, {"cde", 3}}, into[] = {{one, 2}, {other, 8}};
    assert(writev(file, from, 3) == 5 && pwritev(file, from, 1, 4) == 2);
    assert(pwritev2(file, from, 1, -1, 0) == 2 && HOLDS(file, "abcdaab"));
    assert(preadv(file, into, 2, 1) == 6 && !memcmp(one, "bc", 2) && !memcmp(other, "daab", 4));
    assert(lseek(file, 4, SEEK_SET) == 4 && readv(file, into, 2) == 3 && other[0] == 'b');
    assert(preadv2(file, into, 2, -1, 0) == 0 && writev(file, from, 0) == 0);
    from[0].iov_len = -1;
    FAILS(writev(file, from, 3), EINVAL);
}

static void bad_buffers(void) {
    int file = file_with("faults", "abcd");
    char *pages = mmap(0, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(mprotect(pages + 4096, 4096, PROT_NONE) == 0);
    FAILS(write(file, pages + 4096, 1), EFAULT);
    FAILS(pread(file, pages + 4096, 1, 0), EFAULT);
    FAILS(open(pages + 4096, O_RDONLY), EFAULT);
    assert(pread(file, pages + 4094, 4, 0) == 2 && HOLDS(file, "abcd"));
}

static void sizes(void) {
    int file = file_with("sized", "abcdef");
    assert(ftruncate(file, 2) == 0 && truncate("sized", 4) == 0 && HOLDS(file, "ab\0\0"));
    assert(posix_fallocate(file, 1, 4) == 0 && HOLDS(file, "ab\0\0\0") && offset_of(file) == 6);
    assert(fallocate(file, FALLOC_FL_KEEP_SIZE, 0, 9000) == 0);
    assert(fallocate(file, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, 1, 99) == 0);
    assert(HOLDS(file, "a\0\0\0\0"));
    assert(pwrite(file, "z", 1, 5L << 30) == 1 && lseek(file, 0, SEEK_END) == (5L << 30) + 1);
    assert(ftruncate(file, 0) == 0);
    FAILS(ftruncate(file, -1), EINVAL);
    FAILS(ftruncate(open("sized", O_RDONLY), 0), EINVAL);
    FAILS(truncate(".", 0), EISDIR);
    FAILS(fallocate(file, 0, 0, 0), EINVAL);
    FAILS(fallocate(open("sized", O_RDONLY), 0, 0, 1), EBADF);
}

static void mappings_share_the_cache(void) {
    int file = file_with("mapped", "abc");
    char *shared = mmap(0, 8192, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    char *private = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 0);
    shared[0] = 'A';
    assert(HOLDS(file, "Abc") && private[0] == 'A');
    private[2] = 'C';
    assert(pwrite(file, "B", 1, 1) == 1 && !strcmp(shared, "ABc") && !strcmp(private, "AbC"));
    assert(ftruncate(file, 1) == 0 && shared[1] == 0);
    assert(ftruncate(file, 8192) == 0 && shared[5000] == 0);
    assert(pwrite(file, "x", 1, 5000) == 1 && shared[5000] == 'x');
    FAILS(mmap(0, 1, PROT_WRITE, MAP_SHARED, open("mapped", O_RDONLY), 0), EACCES);
    FAILS(mmap(0, 1, PROT_READ, MAP_PRIVATE, open("mapped", O_WRONLY), 0), EACCES);
}

static void copying(void) {
    int from = file_with("from", "abcdef"), to = file_with("to", "");
    off_t source = 1, target = 4;
    assert(sendfile(to, from, &source, 2) == 2 && source == 3 && offset_of(from) == 6);
    assert(copy_file_range(from, &source, to, &target, 99, 0) == 3 && source == 6 && target == 7);
    assert(lseek(from, 0, SEEK_SET) == 0 && copy_file_range(from, 0, to, 0, 1, 0) == 1);
    assert(sendfile(to, from, 0, 1) == 1 && offset_of(from) == 2 && HOLDS(to, "bcabdef"));
    assert(copy_file_range(from, &source, to, 0, 1, 0) == 0);
    source = 0, target = 1;
    FAILS(copy_file_range(from, &source, from, &target, 3, 0), EINVAL);
    FAILS(copy_file_range(from, 0, open("to", O_WRONLY | O_APPEND), 0, 1, 0), EBADF);
}

static void syncing(void) {
    int file = file_with("synced", "");
    assert(fsync(file) == 0 && fdatasync(file) == 0 && fsync(open(".", O_RDONLY)) == 0);
    assert(sync_file_range(file, 0, 0, SYNC_FILE_RANGE_WRITE) == 0);
    assert(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED) == 0);
    assert(posix_fadvise(file, 0, 0, 99) == EINVAL);
    FAILS(fsync(open("/dev/null", O_WRONLY)), EINVAL);
    FAILS(syncfs(-1), EBADF);
}

// Some file systems lack O_DIRECT.
static void direct_transfers(void) {
    static _Alignas(4096) char page[4096];
    int file = open("direct", O_RDWR | O_CREAT | O_DIRECT, 0600);
    if (file < 0 && errno == EINVAL)
        return;
    assert(write(file, page, 4096) == 4096 && ftruncate(file, 10) == 0);
    assert(pread(file, page, 4096, 0) == 10 && pread(file, page, 4096, 4096) == 0);
}

static void devices(void) {
    char bytes[16] = "x", other[16];
    int null = open("/dev/null", O_RDWR | O_CREAT | O_TRUNC, 0666);
    assert(write(null, "ab", 2) == 2 && read(null, bytes, 1) == 0 && offset_of(null) == 0);
    assert(read(open("/dev/zero", O_RDONLY), bytes, 16) == 16 && bytes[0] == 0);
    FAILS(write(open("/dev/full", O_WRONLY), "x", 1), ENOSPC);
    int random = open("/dev/urandom", O_RDONLY);
    assert(read(random, bytes, 16) == 16 && read(random, other, 16) == 16);
    assert(memcmp(bytes, other, 16));
}

int main(void) {
    opening();
    offsets();
    appending();
    appends_do_not_mix();
    vectors();
    bad_buffers();
    sizes();
    mappings_share_the_cache();
    copying();
    syncing();
    direct_transfers();
    devices();
}
