// Pipes and FIFOs.
#include "check.h"
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/time.h>

static char bytes[100000];
static int reader, writer;
static volatile sig_atomic_t last_signal;

static void note_signal(int number) { last_signal = number; }

static void new_pipe(int flags) {
    int ends[2];
    assert(pipe2(ends, flags) == 0);
    reader = ends[0], writer = ends[1];
}

// Reads until a count or the end is reached.
static size_t read_fully(size_t count) {
    size_t done = 0;
    for (ssize_t got; done < count && (got = read(reader, bytes + done, count - done)); done += got)
        assert(got > 0);
    return done;
}

static void streaming(void) {
    int count;
    new_pipe(O_NONBLOCK | O_CLOEXEC);
    FAILS(read(reader, bytes, 1), EAGAIN);
    assert(read(reader, bytes, 0) == 0 && fcntl(writer, F_GETFD) == FD_CLOEXEC);
    assert(write(writer, "ab", 2) == 2 && write(writer, "cd", 2) == 2);
    assert(read(reader, bytes, 3) == 3 && !memcmp(bytes, "abc", 3));
    assert(ioctl(reader, FIONREAD, &count) == 0 && count == 1);
    int copy = dup(writer);
    assert(close(writer) == 0 && read(reader, bytes, 9) == 1);
    FAILS(read(reader, bytes, 1), EAGAIN);
    assert(close(copy) == 0 && read(reader, bytes, 1) == 0);
}

static void what_pipes_cannot_do(void) {
    struct stat it;
    int ends[2];
    new_pipe(0);
    assert(fstat(reader, &it) == 0 && it.st_mode == (S_IFIFO | 0600));
    FAILS(write(reader, "x", 1), EBADF);
    FAILS(read(writer, bytes, 1), EBADF);
    FAILS(lseek(reader, 0, SEEK_CUR), ESPIPE);
    FAILS(pwrite(writer, "x", 1, 0), ESPIPE);
    FAILS(ftruncate(writer, 0), EINVAL);
    FAILS(fsync(writer), EINVAL);
    FAILS(pipe2(ends, O_APPEND), EINVAL);
}

static void filling(void) {
    new_pipe(O_NONBLOCK);
    assert(fcntl(writer, F_SETPIPE_SZ, 5000) == 8192 && fcntl(reader, F_GETPIPE_SZ) == 8192);
    assert(write(writer, bytes, 8190) == 8190);
    FAILS(write(writer, bytes, 3), EAGAIN);
    FAILS(fcntl(writer, F_SETPIPE_SZ, 4096), EBUSY);
    assert(write(writer, bytes, 2) == 2 && read(reader, bytes, 4095) == 4095);
    FAILS(write(writer, bytes, 1), EAGAIN);
    assert(read(reader, bytes, 1) == 1 && write(writer, bytes, 9000) == 4096);
}

static void without_a_reader(void) {
    new_pipe(0);
    assert(close(reader) == 0 && signal(SIGPIPE, SIG_DFL) != SIG_ERR);
    pid_t child = fork();
    if (!child)
        _exit(write(writer, "x", 1));
    assert(status_of(child) == SIGPIPE);
    signal(SIGPIPE, note_signal);
    assert(write(writer, "", 0) == 0 && last_signal == 0);
    FAILS(write(writer, "x", 1), EPIPE);
    assert(last_signal == SIGPIPE);
}

static void long_writes_wait(void) {
    new_pipe(0);
    pid_t child = fork();
    if (!child) {
        bytes[70000] = 'm';
        _exit(write(writer, bytes, 90000) != 90000);
    }
    assert(close(writer) == 0 && read_fully(sizeof bytes) == 90000 && bytes[70000] == 'm');
    assert(status_of(child) == 0);
}

static void short_writes_do_not_mix(void) {
    new_pipe(0);
    assert(fcntl(writer, F_SETPIPE_SZ, PIPE_BUF) == PIPE_BUF);
    pid_t children[2];
    for (int nth = 0; nth < 2; nth++) {
        if (!(children[nth] = fork())) {
            memset(bytes, 'a' + nth, 3000);
            _exit(write(writer, bytes, 3000) + write(writer, bytes, 3000) != 6000);
        }
    }
    for (int nth = 0; nth < 4; nth++)
        assert(read_fully(3000) == 3000 && !memcmp(bytes, bytes + 1, 2999));
    assert(status_of(children[0]) == 0 && status_of(children[1]) == 0);
}

// The timer repeats, since a signal may come before the call.
static void interruptions(void) {
    new_pipe(0);
    int size = fcntl(writer, F_GETPIPE_SZ);
    assert(sigaction(SIGALRM, &(struct sigaction){.sa_handler = note_signal}, 0) == 0);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){{0, 10000}, {0, 10000}}, 0) == 0);
    FAILS(read(reader, bytes, 1), EINTR);
    assert(write(writer, bytes, sizeof bytes) == size);
    FAILS(write(writer, bytes, 1), EINTR);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){0}, 0) == 0);
}

static void from_a_file(void) {
    new_pipe(0);
    int file = open("file", O_RDWR | O_CREAT, 0600);
    assert(pwrite(file, "abc", 3, 0) == 3 && sendfile(writer, file, 0, 99) == 3);
    assert(read(reader, bytes, 9) == 3 && !memcmp(bytes, "abc", 3));
}

static void fifos_without_waiting(void) {
    assert(mkfifo("fifo", 0600) == 0);
    FAILS(open("fifo", O_WRONLY | O_NONBLOCK), ENXIO);
    reader = open("fifo", O_RDONLY | O_NONBLOCK);
    assert(read(reader, bytes, 1) == 0);
    writer = open("fifo", O_WRONLY | O_TRUNC);
    FAILS(read(reader, bytes, 1), EAGAIN);
    assert(write(writer, "lost", 4) == 4 && close(writer) == 0 && close(reader) == 0);
    int both = open("fifo", O_RDWR);
    assert(write(both, "x", 1) == 1 && read(both, bytes, 9) == 1 && close(both) == 0);
}

static void fifos_wait_for_the_other_end(void) {
    pid_t child = fork();
    if (!child)
        _exit(write(open("fifo", O_WRONLY), "abc", 3) != 3);
    reader = open("fifo", O_RDONLY);
    assert(read_fully(9) == 3 && status_of(child) == 0);
}

int main(void) {
    streaming();
    what_pipes_cannot_do();
    filling();
    without_a_reader();
    long_writes_wait();
    short_writes_do_not_mix();
    interruptions();
    from_a_file();
    fifos_without_waiting();
    fifos_wait_for_the_other_end();
}
