// What handlers and stops do to calls that wait.
#include "check.h"
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/time.h>
#include <time.h>

static int ends[2];
static volatile int ticks;
static volatile pid_t taker;

static void handle(int number, void (*handler)(int), int flags) {
    struct sigaction action = {.sa_handler = handler, .sa_flags = flags};
    assert(sigaction(number, &action, NULL) == 0);
}

static void do_nothing(int number) {}

// Signals keep coming, so one of them finds the call waiting.
static void tick_every(int microseconds) {
    struct itimerval setting = {{0, microseconds}, {0, microseconds}};
    assert(setitimer(ITIMER_REAL, &setting, NULL) == 0);
}

static void a_handler_ends_a_wait(void) {
    char byte;
    sem_t semaphore;
    sem_init(&semaphore, 0, 0);
    pid_t child = fork();
    if (child == 0)
        _exit(read(ends[0], &byte, 1));
    handle(SIGALRM, do_nothing, 0);
    tick_every(2000);
    FAILS(read(ends[0], &byte, 1), EINTR);
    FAILS(sem_wait(&semaphore), EINTR);
    FAILS(waitpid(child, NULL, 0), EINTR);
    tick_every(0);
    assert(kill(child, SIGKILL) == 0 && status_of(child) == SIGKILL);
}

static void write_at_third_tick(int number) {
    if (++ticks == 3)
        assert(write(ends[1], "x", 1) == 1);
}

static void only_some_calls_restart(void) {
    char byte;
    struct timespec left = {-1, -1};
    handle(SIGALRM, write_at_third_tick, SA_RESTART);
    tick_every(2000);
    assert(read(ends[0], &byte, 1) == 1 && ticks >= 3);
    FAILS(pause(), EINTR);
    FAILS(nanosleep(&(struct timespec){1000, 0}, &left), EINTR);
    assert(left.tv_sec >= 0 && left.tv_sec <= 1000 && left.tv_nsec >= 0);
    tick_every(0);
}

// Stops and continues a child, unless it ends first.
static void stop_and_continue(pid_t child) {
    siginfo_t info;
    assert(kill(child, SIGSTOP) == 0);
    assert(waitid(P_PID, child, &info, WSTOPPED | WEXITED | WNOWAIT) == 0);
    assert(kill(child, SIGCONT) == 0);
}

static void a_stop_does_not_end_a_sleep(void) {
    pid_t child = fork();
    if (child == 0)
        _exit(usleep(20000));
    usleep(2000);
    stop_and_continue(child);
    assert(status_of(child) == 0);
}

static void a_handler_after_a_stop_ends_a_wait(void) {
    sigset_t set, none;
    sigemptyset(&set);
    sigaddset(&set, SIGCONT);
    sigprocmask(SIG_BLOCK, &set, &none);
    handle(SIGCONT, do_nothing, 0);
    pid_t child = fork();
    if (child == 0) {
        FAILS(sigsuspend(&none), EINTR);
        _exit(0);
    }
    usleep(2000);
    stop_and_continue(child);
    assert(status_of(child) == 0);
}

static void *echo(void *unused) {
    char byte;
    _exit(read(ends[0], &byte, 1) == 1 ? byte : 0);
}

static void all_threads_stop(void) {
    pthread_t thread;
    char byte;
    pid_t child = fork();
    if (child == 0) {
        assert(pthread_create(&thread, NULL, echo, NULL) == 0);
        pthread_join(thread, NULL);
    }
    usleep(2000);
    assert(kill(child, SIGSTOP) == 0 && waitpid(child, NULL, WUNTRACED) == child);
    assert(write(ends[1], "ab", 2) == 2 && usleep(2000) == 0);
    assert(read(ends[0], &byte, 1) == 1 && byte == 'a');
    assert(kill(child, SIGCONT) == 0 && status_of(child) == W_EXITCODE('b', 0));
}

static void a_killed_reader_takes_nothing(void) {
    char byte;
    pid_t child = fork();
    if (child == 0)
        echo(NULL);
    usleep(2000);
    assert(kill(child, SIGSTOP) == 0 && waitpid(child, NULL, WUNTRACED) == child);
    assert(write(ends[1], "ab", 2) == 2 && kill(child, SIGKILL) == 0 &&
           status_of(child) == SIGKILL);
    assert(read(ends[0], &byte, 1) == 1 && byte == 'a');
}

static void note_taker(int number) { taker = gettid(); }

static void *signal_own_process(void *started) {
    assert(sem_wait(started) == 0 && kill(getpid(), SIGUSR1) == 0);
    while (!taker) {
    }
    return NULL;
}

static void the_first_thread_is_preferred(void) {
    pthread_t thread;
    sem_t started;
    sem_init(&started, 0, 0);
    handle(SIGUSR1, note_taker, 0);
    assert(pthread_create(&thread, NULL, signal_own_process, &started) == 0);
    sem_post(&started);
    assert(pthread_join(thread, NULL) == 0 && taker == getpid());
}

int main(void) {
    assert(pipe(ends) == 0);
    a_handler_ends_a_wait();
    only_some_calls_restart();
    a_stop_does_not_end_a_sleep();
    a_handler_after_a_stop_ends_a_wait();
    all_threads_stop();
    a_killed_reader_takes_nothing();
    the_first_thread_is_preferred();
}
