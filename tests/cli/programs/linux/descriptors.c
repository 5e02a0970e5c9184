// Descriptors: their numbers, their flags, and what they share.
#include "check.h"
#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

static int is_open(int number) { return fcntl(number, F_GETFD) >= 0; }

static int open_file(int flags) { return open("file", O_CREAT | flags, 0600); }

static void lowest_number_first(void) {
    assert(open_file(O_RDWR) == 3 && dup(3) == 4 && dup(3) == 5);
    assert(close(4) == 0 && open_file(O_RDWR) == 4);
    assert(fcntl(3, F_DUPFD, 5) == 6 && fcntl(3, F_DUPFD, 100) == 100 && close(100) == 0);
    FAILS(close(100), EBADF);
    FAILS(close(-1), EBADF);
    FAILS(dup(100), EBADF);
    FAILS(fcntl(3, F_DUPFD, -1), EINVAL);
}

static void replacing(void) {
    int file = open_file(O_RDWR | O_CLOEXEC);
    assert(dup2(file, file) == file && fcntl(file, F_GETFD) == FD_CLOEXEC);
    assert(dup2(file, 50) == 50 && fcntl(50, F_GETFD) == 0);
    assert(dup3(file, 50, O_CLOEXEC) == 50 && fcntl(50, F_GETFD) == FD_CLOEXEC);
    FAILS(dup2(99, 50), EBADF);
    FAILS(dup2(99, 99), EBADF);
    FAILS(dup2(file, -1), EBADF);
    FAILS(dup3(file, file, 0), EINVAL);
    FAILS(dup3(file, 50, O_APPEND), EINVAL);
    assert(close(50) == 0);
}

static void copies_share_offset_and_flags(void) {
    int file = open_file(O_RDWR), copy = dup(file), other = open_file(O_RDWR);
    assert(write(file, "ab", 2) == 2 && lseek(copy, 0, SEEK_CUR) == 2);
    assert(fcntl(file, F_SETFL, O_APPEND | O_NONBLOCK | O_WRONLY | O_SYNC) == 0);
    assert(fcntl(copy, F_GETFL) == (fcntl(other, F_GETFL) | O_APPEND | O_NONBLOCK));
    assert(fcntl(file, F_SETFD, FD_CLOEXEC) == 0 && fcntl(copy, F_GETFD) == 0);
    pid_t child = fork();
    if (!child)
        _exit(write(file, "c", 1) != 1 || close(file) != 0);
    assert(status_of(child) == 0 && lseek(file, 0, SEEK_CUR) == 3);
    assert(lseek(other, 0, SEEK_CUR) == 0);
}

static void flags_of_open(void) {
    int flags = fcntl(open_file(O_WRONLY | O_TRUNC | O_DSYNC | O_CLOEXEC), F_GETFL);
    assert((flags & O_ACCMODE) == O_WRONLY && (flags & O_SYNC) == O_DSYNC);
    assert(!(flags & (O_CREAT | O_TRUNC | O_CLOEXEC)));
}

static void requests(void) {
    int file = open_file(O_RDWR | O_TRUNC), value = 1;
    assert(ioctl(file, FIONBIO, &value) == 0 && fcntl(file, F_GETFL) & O_NONBLOCK);
    assert(ioctl(file, FIOCLEX) == 0 && fcntl(file, F_GETFD) == FD_CLOEXEC);
    assert(ioctl(file, FIONCLEX) == 0 && fcntl(file, F_GETFD) == 0);
    assert(pwrite(file, "abc", 3, 0) == 3 && ioctl(file, FIONREAD, &value) == 0 && value == 3);
    assert(!isatty(file) && errno == ENOTTY && !isatty(99) && errno == EBADF);
}

static void paths_only(void) {
    char byte;
    struct stat it;
    int path = open("file", O_PATH | O_RDWR | O_TRUNC);
    assert(fstat(dup(path), &it) == 0 && it.st_size == 3 && fcntl(path, F_GETFL) == O_PATH);
    FAILS(read(path, &byte, 1), EBADF);
    FAILS(fchmod(path, 0600), EBADF);
    FAILS(fsync(path), EBADF);
    assert(symlink("file", "link") == 0);
    assert(readlinkat(open("link", O_PATH | O_NOFOLLOW), "", &byte, 1) == 1 && byte == 'f');
}

static void ranges(void) {
    assert(dup2(3, 60) == 60 && dup2(3, 62) == 62 && dup2(3, 63) == 63);
    assert(close_range(60, 62, 0) == 0 && !is_open(60) && !is_open(62) && is_open(63));
    assert(close_range(61, ~0u, CLOSE_RANGE_CLOEXEC) == 0 && fcntl(63, F_GETFD) == FD_CLOEXEC);
    FAILS(close_range(2, 1, 0), EINVAL);
}

static void across_exec(void) {
    assert(dup2(3, 70) == 70 && fcntl(3, F_DUPFD_CLOEXEC, 71) == 71);
    pid_t child = fork();
    if (!child)
        _exit(execl("/proc/self/exe", "descriptors", "after exec", NULL));
    assert(status_of(child) == 0 && is_open(71));
}

static void running_out(void) {
    int ends[2];
    closefrom(4);
    assert(setrlimit(RLIMIT_NOFILE, &(struct rlimit){5, 5}) == 0);
    FAILS(pipe(ends), EMFILE);
    assert(dup(3) == 4);
    FAILS(dup(3), EMFILE);
    FAILS(dup2(3, 5), EBADF);
    FAILS(fcntl(3, F_DUPFD, 5), EINVAL);
    FAILS(creat("never", 0600), EMFILE);
    FAILS(access("never", F_OK), ENOENT);
}

int main(int count, char **arguments) {
    if (count > 1 && !strcmp(arguments[1], "after exec"))
        return !is_open(70) || is_open(71);
    closefrom(3);
    lowest_number_first();
    replacing();
    copies_share_offset_and_flags();
    flags_of_open();
    requests();
    paths_only();
    ranges();
    across_exec();
    running_out();
}
