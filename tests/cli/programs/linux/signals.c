// Actions, masks and queues of signals.
#include "check.h"
#include <pthread.h>
#include <signal.h>
#include <sys/syscall.h>

static volatile int count, values[4];
static volatile pid_t taker;
static volatile siginfo_t last;
static sigset_t mask_in_handler;

static void note(int number, siginfo_t *info, void *context) {
    assert(number == info->si_signo && sigprocmask(SIG_BLOCK, NULL, &mask_in_handler) == 0);
    last = *info;
    taker = gettid();
    values[count % 4] = info->si_value.sival_int;
    count++;
}

static void handle(int number, int flags) {
    struct sigaction action = {.sa_sigaction = note, .sa_flags = SA_SIGINFO | flags};
    sigaddset(&action.sa_mask, SIGWINCH);
    assert(sigaction(number, &action, NULL) == 0);
    count = 0;
}

static sigset_t mask(int how, int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    assert(sigprocmask(how, &set, NULL) == 0);
    return set;
}

static int is_blocked(int number) {
    sigset_t set;
    return sigprocmask(SIG_BLOCK, NULL, &set) == 0 && sigismember(&set, number);
}

static int is_pending(int number) {
    sigset_t set;
    return sigpending(&set) == 0 && sigismember(&set, number);
}

static void bad_arguments_fail(void) {
    sigset_t set = mask(SIG_BLOCK, SIGKILL);
    assert(!is_blocked(SIGKILL));
    FAILS(signal(SIGKILL, SIG_IGN), EINVAL);
    FAILS(signal(SIGSTOP, SIG_DFL), EINVAL);
    FAILS(sigprocmask(9, &set, NULL), EINVAL);
    FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &set, NULL, 4), EINVAL);
    FAILS(syscall(SYS_rt_sigaction, SIGUSR1, 8, NULL, 8), EFAULT);
    FAILS(kill(getpid(), 65), EINVAL);
    FAILS(tgkill(getpid(), 0, 0), EINVAL);
    FAILS(tgkill(getpid(), 1 << 30, 0), ESRCH);
}

static void a_handler_learns_of_the_sender(void) {
    handle(SIGUSR1, 0);
    assert(kill(getpid(), SIGUSR1) == 0 && count == 1 && last.si_code == SI_USER);
    assert(last.si_pid == getpid() && last.si_uid == getuid());
    assert(raise(SIGUSR1) == 0 && count == 2 && last.si_code == SI_TKILL);
    assert(sigismember(&mask_in_handler, SIGUSR1) && sigismember(&mask_in_handler, SIGWINCH));
    assert(!is_blocked(SIGUSR1) && !is_blocked(SIGWINCH));
    handle(SIGUSR1, SA_NODEFER | SA_RESETHAND);
    assert(raise(SIGUSR1) == 0 && !sigismember(&mask_in_handler, SIGUSR1));
    assert(signal(SIGUSR1, SIG_DFL) == SIG_DFL);
}

static void only_real_time_signals_queue(void) {
    for (int number = SIGUSR1, expected = 1; expected <= 3; number = SIGRTMIN, expected += 2) {
        handle(number, 0);
        mask(SIG_BLOCK, number);
        for (int value = 0; value < 3; value++)
            assert(sigqueue(getpid(), number, (union sigval){value}) == 0);
        assert(count == 0 && is_pending(number));
        mask(SIG_UNBLOCK, number);
        assert(count == expected && last.si_code == SI_QUEUE);
        for (int nth = 0; nth < expected; nth++)
            assert(values[nth] == nth);
    }
}

static void ignoring_drops_what_is_pending(void) {
    mask(SIG_BLOCK, SIGUSR2);
    signal(SIGUSR2, SIG_IGN);
    assert(raise(SIGUSR2) == 0 && is_pending(SIGUSR2));
    pid_t child = fork();
    if (child == 0)
        _exit(is_pending(SIGUSR2) || !is_blocked(SIGUSR2));
    signal(SIGUSR2, SIG_IGN);
    assert(!is_pending(SIGUSR2) && status_of(child) == 0 && raise(SIGURG) == 0);
}

static void suspending_swaps_the_mask(void) {
    sigset_t none;
    sigemptyset(&none);
    handle(SIGUSR1, SA_RESTART);
    mask(SIG_BLOCK, SIGUSR1);
    pid_t child = fork();
    if (child == 0)
        _exit(kill(getppid(), SIGUSR1));
    FAILS(sigsuspend(&none), EINTR);
    assert(count == 1 && last.si_pid == child && is_blocked(SIGUSR1) && status_of(child) == 0);
    mask(SIG_UNBLOCK, SIGUSR1);
}

static void a_blocked_signal_can_be_awaited(void) {
    siginfo_t info;
    sigset_t set = mask(SIG_BLOCK, SIGCHLD);
    FAILS(sigtimedwait(&set, &info, &(struct timespec){0, 1000}), EAGAIN);
    FAILS(sigtimedwait(&set, &info, &(struct timespec){0, -1}), EINVAL);
    pid_t child = fork();
    if (child == 0)
        _exit(raise(SIGTERM));
    assert(sigwaitinfo(&set, &info) == SIGCHLD && info.si_pid == child);
    assert(info.si_code == CLD_KILLED && info.si_status == SIGTERM && status_of(child) == SIGTERM);
}

static void ignored_children_send_nothing(void) {
    signal(SIGCHLD, SIG_IGN);
    if (fork() == 0)
        _exit(0);
    FAILS(wait(NULL), ECHILD);
    assert(is_blocked(SIGCHLD) && !is_pending(SIGCHLD));
    signal(SIGCHLD, SIG_DFL);
}

static void *await_handler(void *unused) {
    sigset_t none;
    sigemptyset(&none);
    FAILS(sigsuspend(&none), EINTR);
    assert(taker == gettid());
    return NULL;
}

static void a_thread_that_can_take_a_signal_does(void) {
    pthread_t thread;
    mask(SIG_BLOCK, SIGUSR1);
    assert(pthread_create(&thread, NULL, await_handler, NULL) == 0);
    assert(kill(getpid(), SIGUSR1) == 0 && pthread_join(thread, NULL) == 0);
    assert(pthread_create(&thread, NULL, await_handler, NULL) == 0);
    assert(pthread_kill(thread, SIGUSR1) == 0 && !is_pending(SIGUSR1));
    assert(pthread_join(thread, NULL) == 0);
    mask(SIG_UNBLOCK, SIGUSR1);
}

static void *spin_until_handled(void *unused) {
    while (count == 0) {
    }
    return NULL;
}

static void a_signal_reaches_a_thread_that_spins(void) {
    pthread_t thread;
    handle(SIGUSR1, 0);
    assert(pthread_create(&thread, NULL, spin_until_handled, NULL) == 0);
    assert(pthread_kill(thread, SIGUSR1) == 0 && pthread_join(thread, NULL) == 0);
    assert(taker != gettid());
}

int main(void) {
    bad_arguments_fail();
    a_handler_learns_of_the_sender();
    only_real_time_signals_queue();
    ignoring_drops_what_is_pending();
    suspending_swaps_the_mask();
    a_blocked_signal_can_be_awaited();
    ignored_children_send_nothing();
    a_thread_that_can_take_a_signal_does();
    a_signal_reaches_a_thread_that_spins();
}
