// `poll`, `select` and eventfds.
#include "check.h"
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/select.h>
#include <sys/stat.h>
#include <time.h>

static volatile sig_atomic_t signals;

static void count_signal(int number) { signals++; }

static int events_of(int number) {
    struct pollfd it = {number, POLLIN | POLLOUT, -1};
    int ready = poll(&it, 1, 0);
    assert(ready == (it.revents != 0));
    return it.revents;
}

static long milliseconds(void) {
    struct timespec now;
    assert(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void events_of_files(void) {
    assert(events_of(creat("file", 0600)) == (POLLIN | POLLOUT));
    assert(events_of(-1) == 0 && events_of(999) == POLLNVAL);
}

static void events_of_pipes(void) {
    int ends[2];
    char bytes[4096] = "";
    assert(pipe(ends) == 0 && events_of(ends[0]) == 0 && events_of(ends[1]) == POLLOUT);
    assert(fcntl(ends[1], F_SETPIPE_SZ, 4096) == 4096 && write(ends[1], bytes, 4096) == 4096);
    assert(events_of(ends[0]) == POLLIN && events_of(ends[1]) == 0);
    assert(close(ends[1]) == 0 && events_of(ends[0]) == (POLLIN | POLLHUP));
    assert(read(ends[0], bytes, 4096) == 4096 && events_of(ends[0]) == POLLHUP);
    assert(pipe(ends) == 0 && close(ends[0]) == 0 && events_of(ends[1]) == (POLLOUT | POLLERR));
}

static void a_fifo_hangs_up_only_after_a_writer(void) {
    assert(mkfifo("fifo", 0600) == 0);
    int reader = open("fifo", O_RDONLY | O_NONBLOCK);
    assert(events_of(reader) == 0);
    assert(close(open("fifo", O_WRONLY)) == 0 && events_of(reader) == POLLHUP);
}

static void counters(void) {
    eventfd_t value;
    int counter = eventfd(2, EFD_NONBLOCK);
    assert(eventfd_write(counter, 3) == 0 && events_of(counter) == (POLLIN | POLLOUT));
    assert(eventfd_read(counter, &value) == 0 && value == 5 && events_of(counter) == POLLOUT);
    FAILS(eventfd_read(counter, &value), EAGAIN);
    FAILS(read(counter, &value, 4), EINVAL);
    FAILS(eventfd_write(counter, -1), EINVAL);
    assert(eventfd_write(counter, -2) == 0 && events_of(counter) == POLLIN);
    FAILS(eventfd_write(counter, 1), EAGAIN);
    int semaphore = eventfd(2, EFD_SEMAPHORE);
    assert(eventfd_read(semaphore, &value) == 0 && value == 1 && events_of(semaphore) & POLLIN);
}

static void selecting(void) {
    int empty = eventfd(0, 0), full = eventfd(1, 0);
    fd_set reads, writes;
    FD_ZERO(&reads);
    FD_SET(empty, &reads);
    FD_SET(full, &reads);
    writes = reads;
    assert(select(full + 1, &reads, &writes, 0, 0) == 3);
    assert(!FD_ISSET(empty, &reads) && FD_ISSET(full, &reads) && FD_ISSET(empty, &writes));
    assert(select(full, &reads, 0, 0, &(struct timeval){0}) == 0);
    assert(close(empty) == 0);
    FAILS(select(full + 1, 0, &writes, 0, 0), EBADF);
    FAILS(select(-1, 0, 0, 0, 0), EINVAL);
}

static void timeouts(void) {
    struct pollfd it = {eventfd(0, 0), POLLIN};
    struct timeval left = {0, 5000};
    long start = milliseconds();
    assert(poll(&it, 1, 5) == 0 && ppoll(0, 0, &(struct timespec){0, 5000000}, 0) == 0);
    assert(select(0, 0, 0, 0, &left) == 0 && left.tv_sec == 0 && left.tv_usec == 0);
    assert(milliseconds() - start >= 15);
    FAILS(ppoll(&it, 1, &(struct timespec){.tv_nsec = -1}, 0), EINVAL);
}

static void waking(void) {
    eventfd_t value;
    int question = eventfd(0, 0), answer = eventfd(0, 0);
    pid_t child = fork();
    if (!child) {
        fd_set set;
        FD_ZERO(&set);
        FD_SET(question, &set);
        _exit(select(question + 1, &set, 0, 0, 0) != 1 || eventfd_write(answer, 7) != 0);
    }
    struct pollfd both[] = {{eventfd(0, 0), POLLIN}, {answer, POLLIN}};
    assert(eventfd_write(question, 1) == 0 && poll(both, 2, -1) == 1 && both[1].revents == POLLIN);
    assert(eventfd_read(answer, &value) == 0 && value == 7 && status_of(child) == 0);
}

static void temporary_masks(void) {
    sigset_t blocked, none;
    sigemptyset(&none);
    sigfillset(&blocked);
    signal(SIGUSR1, count_signal);
    assert(sigprocmask(SIG_SETMASK, &blocked, 0) == 0 && raise(SIGUSR1) == 0);
    struct pollfd ready = {eventfd(1, 0), POLLIN};
    assert(ppoll(&ready, 1, 0, &none) == 1 && signals == 0);
    FAILS(ppoll(0, 0, 0, &none), EINTR);
    assert(signals == 1 && raise(SIGUSR1) == 0 && signals == 1);
    FAILS(pselect(0, 0, 0, 0, 0, &none), EINTR);
    assert(signals == 2 && raise(SIGUSR1) == 0 && signals == 2);
    FAILS(ppoll(0, 0, &(struct timespec){0}, &none), EINTR);
    assert(signals == 3);
}

int main(void) {
    events_of_files();
    events_of_pipes();
    a_fifo_hangs_up_only_after_a_writer();
    counters();
    selecting();
    timeouts();
    waking();
    temporary_masks();
}
