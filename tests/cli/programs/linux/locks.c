// Record locks, of processes and of descriptions, and `flock`.
#include "check.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/time.h>

static int open_file(void) { return open("file", O_RDWR | O_CREAT, 0600); }

static int lock(int file, int command, short type, off_t start, off_t length) {
    return fcntl(file, command, &(struct flock){type, SEEK_SET, start, length});
}

// The first lock from an offset on, as a description that has none sees it.
static int finds(int observer, off_t from, short type, off_t start, off_t length) {
    struct flock it = {F_WRLCK, SEEK_SET, from};
    assert(fcntl(observer, F_OFD_GETLK, &it) == 0);
    return it.l_type == type && (type == F_UNLCK || (it.l_start == start && it.l_len == length));
}

static void errors(void) {
    int file = open_file();
    FAILS(lock(open("file", O_RDONLY), F_SETLK, F_WRLCK, 0, 0), EBADF);
    FAILS(lock(open("file", O_WRONLY), F_SETLK, F_RDLCK, 0, 0), EBADF);
    FAILS(lock(file, F_SETLK, 9, 0, 0), EINVAL);
    FAILS(lock(file, F_SETLK, F_WRLCK, -1, 0), EINVAL);
    FAILS(lock(file, F_SETLK, F_WRLCK, 1, -2), EINVAL);
    FAILS(lock(file, F_SETLK, F_WRLCK, __LONG_MAX__, 2), EOVERFLOW);
    FAILS(fcntl(file, F_OFD_SETLK, &(struct flock){.l_pid = 1}), EINVAL);
    FAILS(flock(file, LOCK_SH | LOCK_EX), EINVAL);
}

static void ranges_merge_and_split(void) {
    int file = open_file(), observer = open_file();
    assert(lock(file, F_SETLK, F_WRLCK, 10, 10) == 0 && lock(file, F_SETLK, F_WRLCK, 30, -10) == 0);
    assert(finds(observer, 0, F_WRLCK, 10, 20));
    assert(lock(file, F_SETLK, F_RDLCK, 15, 5) == 0 && finds(observer, 0, F_WRLCK, 10, 5));
    assert(finds(observer, 15, F_RDLCK, 15, 5) && finds(observer, 20, F_WRLCK, 20, 10));
    assert(lock(file, F_SETLK, F_UNLCK, 0, 25) == 0 && finds(observer, 0, F_WRLCK, 25, 5));
    assert(lseek(file, 40, SEEK_SET) == 40 && lockf(file, F_LOCK, 0) == 0);
    assert(finds(observer, 30, F_WRLCK, 40, 0));
    // Closing any descriptor of the file drops the locks of the process.
    assert(close(open_file()) == 0 && finds(observer, 0, F_UNLCK, 0, 0));
}

static void children_do_not_inherit(void) {
    int file = open_file();
    assert(lock(file, F_SETLK, F_RDLCK, 0, 1) == 0);
    pid_t child = fork();
    if (!child) {
        struct flock it = {F_WRLCK};
        assert(fcntl(file, F_GETLK, &it) == 0 && it.l_type == F_RDLCK && it.l_pid == getppid());
        FAILS(lock(file, F_SETLK, F_WRLCK, 0, 1), EAGAIN);
        _exit(lock(file, F_SETLK, F_RDLCK, 0, 1) || lock(file, F_SETLK, F_WRLCK, 1, 1));
    }
    assert(status_of(child) == 0 && lock(file, F_SETLK, F_WRLCK, 0, 0) == 0 && close(file) == 0);
}

static void locks_of_descriptions(void) {
    int file = open_file(), copy = dup(file), other = open_file();
    assert(lock(file, F_OFD_SETLK, F_WRLCK, 0, 0) == 0);
    assert(lock(copy, F_OFD_SETLK, F_WRLCK, 0, 0) == 0 && close(file) == 0);
    FAILS(lock(other, F_OFD_SETLK, F_RDLCK, 0, 1), EAGAIN);
    FAILS(lock(copy, F_SETLK, F_RDLCK, 0, 1), EAGAIN);
    struct flock it = {F_RDLCK};
    assert(fcntl(other, F_GETLK, &it) == 0 && it.l_pid == -1);
    assert(close(copy) == 0 && finds(other, 0, F_UNLCK, 0, 0));
}

static void whole_files(void) {
    int file = open_file(), copy = dup(file), other = open_file();
    assert(flock(file, LOCK_SH) == 0 && flock(other, LOCK_SH) == 0);
    FAILS(flock(other, LOCK_EX | LOCK_NB), EAGAIN);
    assert(flock(other, LOCK_UN) == 0 && flock(copy, LOCK_EX | LOCK_NB) == 0);
    assert(finds(other, 0, F_UNLCK, 0, 0) && close(file) == 0);
    FAILS(flock(other, LOCK_SH | LOCK_NB), EAGAIN);
    assert(close(copy) == 0 && flock(other, LOCK_EX | LOCK_NB) == 0 && close(other) == 0);
}

static void add_one(int uses_flock) {
    int file = open_file();
    char count = 0;
    assert((uses_flock ? flock(file, LOCK_EX) : lock(file, F_SETLKW, F_WRLCK, 0, 1)) == 0);
    assert(pread(file, &count, 1, 0) >= 0);
    count++;
    assert(pwrite(file, &count, 1, 0) == 1 && close(file) == 0);
}

static void exclusion(int uses_flock) {
    assert(truncate("file", 0) == 0);
    pid_t child = fork();
    for (int nth = 0; nth < 3; nth++)
        add_one(uses_flock);
    if (!child)
        _exit(0);
    char count;
    assert(status_of(child) == 0 && read(open_file(), &count, 1) == 1 && count == 6);
}

// Each waits for the byte that the other holds. Whoever comes second is told, and gives way.
static void deadlock(void) {
    int file = open_file(), ends[2];
    char byte;
    assert(pipe(ends) == 0 && lock(file, F_SETLK, F_WRLCK, 0, 1) == 0);
    pid_t child = fork();
    if (!child)
        assert(lock(file, F_SETLK, F_WRLCK, 1, 1) == 0 && write(ends[1], "x", 1) == 1);
    else
        assert(read(ends[0], &byte, 1) == 1);
    int was_told = lock(file, F_SETLKW, F_WRLCK, child != 0, 1) != 0;
    assert((!was_told || errno == EDEADLK) && close(file) == 0);
    if (!child)
        _exit(was_told);
    assert(status_of(child) == W_EXITCODE(!was_told, 0));
}

static void ignore(int number) {}

// The timer repeats, since a signal may come before the call.
static void interruptions(void) {
    int holder = open_file(), file = open_file();
    assert(flock(holder, LOCK_EX) == 0 && lock(holder, F_OFD_SETLK, F_WRLCK, 0, 0) == 0);
    assert(sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, 0) == 0);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){{0, 10000}, {0, 10000}}, 0) == 0);
    FAILS(flock(file, LOCK_SH), EINTR);
    FAILS(lock(file, F_OFD_SETLKW, F_RDLCK, 0, 0), EINTR);
}

int main(void) {
    errors();
    ranges_merge_and_split();
    children_do_not_inherit();
    locks_of_descriptions();
    whole_files();
    exclusion(0);
    exclusion(1);
    deadlock();
    interruptions();
}
