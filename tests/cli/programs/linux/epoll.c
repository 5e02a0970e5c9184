// epoll: levels, edges, and how long a watch lasts.
#include "check.h"
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

static int watch(int epoll, int operation, int number, unsigned events) {
    return epoll_ctl(epoll, operation, number, &(struct epoll_event){events, {.fd = number}});
}

static int epoll_of(int number, unsigned events) {
    int epoll = epoll_create1(EPOLL_CLOEXEC);
    assert(watch(epoll, EPOLL_CTL_ADD, number, events) == 0);
    return epoll;
}

// The next event, or zeros if none comes in time.
static struct epoll_event next(int epoll, int milliseconds) {
    struct epoll_event event = {0};
    assert(epoll_wait(epoll, &event, 1, milliseconds) >= 0);
    return event;
}

static void errors(void) {
    struct epoll_event event;
    int counter = eventfd(0, 0), epoll = epoll_of(counter, EPOLLIN);
    FAILS(watch(epoll, EPOLL_CTL_ADD, counter, EPOLLIN), EEXIST);
    FAILS(watch(epoll, EPOLL_CTL_MOD, dup(counter), EPOLLIN), ENOENT);
    FAILS(watch(epoll, EPOLL_CTL_ADD, creat("file", 0600), EPOLLIN), EPERM);
    FAILS(watch(epoll, EPOLL_CTL_ADD, 999, EPOLLIN), EBADF);
    FAILS(watch(epoll, EPOLL_CTL_ADD, epoll, EPOLLIN), EINVAL);
    FAILS(watch(epoll, EPOLL_CTL_ADD, epoll_of(epoll, EPOLLIN), EPOLLIN), ELOOP);
    FAILS(watch(counter, EPOLL_CTL_ADD, epoll, EPOLLIN), EINVAL);
    FAILS(epoll_wait(counter, &event, 1, 0), EINVAL);
    FAILS(epoll_create(0), EINVAL);
}

static void levels(void) {
    int ends[2];
    char byte;
    assert(pipe(ends) == 0);
    int epoll = epoll_of(ends[0], EPOLLIN);
    assert(next(epoll, 2).events == 0 && write(ends[1], "x", 1) == 1);
    assert(next(epoll, 0).events == EPOLLIN && next(epoll, 0).data.fd == ends[0]);
    assert(read(ends[0], &byte, 1) == 1 && next(epoll, 0).events == 0);
    assert(close(ends[1]) == 0 && next(epoll, 0).events == EPOLLHUP);
    assert(epoll_ctl(epoll, EPOLL_CTL_DEL, ends[0], 0) == 0 && next(epoll, 0).events == 0);
}

static void edges(void) {
    int counter = eventfd(1, 0), epoll = epoll_of(counter, EPOLLIN | EPOLLET);
    assert(next(epoll, 0).events == EPOLLIN && next(epoll, 0).events == 0);
    assert(eventfd_write(counter, 1) == 0 && eventfd_write(counter, 1) == 0);
    assert(next(epoll, 0).events == EPOLLIN && next(epoll, 0).events == 0);
}

static void one_shot(void) {
    int counter = eventfd(1, 0), epoll = epoll_of(counter, EPOLLIN | EPOLLONESHOT);
    assert(next(epoll, 0).events == EPOLLIN);
    assert(eventfd_write(counter, 1) == 0 && next(epoll, 0).events == 0);
    assert(watch(epoll, EPOLL_CTL_MOD, counter, EPOLLOUT) == 0);
    assert(next(epoll, 0).events == EPOLLOUT);
}

static void none_starves(void) {
    struct epoll_event events[3];
    int first = eventfd(1, 0), second = eventfd(1, 0), epoll = epoll_of(first, EPOLLIN);
    assert(watch(epoll, EPOLL_CTL_ADD, second, EPOLLIN) == 0);
    assert(next(epoll, 0).data.fd == first && next(epoll, 0).data.fd == second);
    assert(epoll_wait(epoll, events, 3, -1) == 2 && events[0].data.fd == first);
}

static void a_watch_ends_with_the_last_descriptor(void) {
    int counter = eventfd(1, 0), copy = dup(counter), epoll = epoll_of(counter, EPOLLIN);
    assert(close(counter) == 0 && next(epoll, 0).data.fd == counter);
    assert(close(copy) == 0 && next(epoll, 0).events == 0);
}

static void waking_through_two(void) {
    int counter = eventfd(0, 0), inner = epoll_of(counter, EPOLLIN);
    int outer = epoll_of(inner, EPOLLIN);
    struct pollfd it = {outer, POLLIN | POLLOUT};
    assert(poll(&it, 1, 0) == 0);
    pid_t child = fork();
    if (!child)
        _exit(eventfd_write(counter, 1));
    assert(next(outer, -1).data.fd == inner && poll(&it, 1, 0) == 1 && it.revents == POLLIN);
    assert(status_of(child) == 0);
}

static void ignore(int number) {}

static void temporary_mask(void) {
    struct epoll_event event;
    sigset_t all, none;
    sigfillset(&all);
    sigemptyset(&none);
    signal(SIGUSR1, ignore);
    assert(sigprocmask(SIG_SETMASK, &all, 0) == 0 && raise(SIGUSR1) == 0);
    assert(epoll_pwait(epoll_create(1), &event, 1, 0, &none) == 0);
    FAILS(epoll_pwait(epoll_create(1), &event, 1, -1, &none), EINTR);
}

int main(void) {
    errors();
    levels();
    edges();
    one_shot();
    none_starves();
    a_watch_ends_with_the_last_descriptor();
    waking_through_two();
    temporary_mask();
}
