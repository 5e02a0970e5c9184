// Clocks, sleeps and timers.
#include "check.h"
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/times.h>
#include <time.h>

static const long MILLISECOND = 1000000, SECOND = 1000000000;

static long now(clockid_t clock) {
    struct timespec time;
    assert(clock_gettime(clock, &time) == 0 && time.tv_nsec >= 0 && time.tv_nsec < SECOND);
    return time.tv_sec * SECOND + time.tv_nsec;
}

static struct timespec as_timespec(long time) {
    return (struct timespec){time / SECOND, time % SECOND};
}

static sigset_t block(int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    assert(sigprocmask(SIG_BLOCK, &set, NULL) == 0);
    return set;
}

static void bad_arguments_fail(void) {
    struct timespec time = {0, SECOND};
    timer_t timer;
    FAILS(nanosleep(&time, NULL), EINVAL);
    FAILS(nanosleep(&(struct timespec){-1, 0}, NULL), EINVAL);
    FAILS(clock_gettime(99, &time), EINVAL);
    FAILS(clock_getres(99, &time), EINVAL);
    FAILS(syscall(SYS_clock_gettime, CLOCK_REALTIME, NULL), EFAULT);
    FAILS(setitimer(9, &(struct itimerval){0}, NULL), EINVAL);
    FAILS(setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 1000000}}, NULL), EINVAL);
    FAILS(timer_create(CLOCK_REALTIME, &(struct sigevent){.sigev_signo = 99}, &timer), EINVAL);
    assert(clock_nanosleep(CLOCK_MONOTONIC_RAW, 0, &(struct timespec){0, 1}, NULL) == ENOTSUP);
}

static void clocks_agree_and_advance(void) {
    struct timeval day;
    struct timespec step;
    long seconds = time(NULL);
    assert(gettimeofday(&day, NULL) == 0 && day.tv_sec >= seconds && seconds > 1500000000);
    assert(now(CLOCK_REALTIME) / 1000 >= day.tv_sec * 1000000 + day.tv_usec);
    for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_BOOTTIME; clock++) {
        assert(clock_getres(clock, &step) == 0 && step.tv_sec == 0 && step.tv_nsec > 0);
        for (long first = now(clock); now(clock) <= first;) {
        }
    }
}

static void processor_time_is_counted(void) {
    struct rusage usage;
    clockid_t clock;
    assert(pthread_getcpuclockid(pthread_self(), &clock) == 0 && now(clock) > 0);
    assert(clock_getcpuclockid(getpid(), &clock) == 0 && now(clock) > 0);
    pid_t child = fork();
    while (child == 0)
        if (now(CLOCK_PROCESS_CPUTIME_ID) > MILLISECOND)
            _exit(0);
    assert(status_of(child) == 0 && getrusage(RUSAGE_CHILDREN, &usage) == 0);
    assert(timerisset(&usage.ru_utime) || timerisset(&usage.ru_stime));
    assert(times(&(struct tms){0}) != -1);
    FAILS(getrusage(9, &usage), EINVAL);
}

static void sleeps_last_long_enough(clockid_t clock) {
    long start = now(clock);
    struct timespec span = as_timespec(MILLISECOND), end = as_timespec(start + 3 * MILLISECOND);
    assert(clock_nanosleep(clock, 0, &span, NULL) == 0 && now(clock) >= start + MILLISECOND);
    assert(clock_nanosleep(clock, TIMER_ABSTIME, &end, NULL) == 0);
    assert(now(clock) >= start + 3 * MILLISECOND);
    assert(clock_nanosleep(clock, TIMER_ABSTIME, &span, NULL) == 0);
}

static void an_alarm_is_the_real_timer(void) {
    struct itimerval left;
    siginfo_t info;
    sigset_t set = block(SIGALRM);
    assert(alarm(1000) == 0 && getitimer(ITIMER_REAL, &left) == 0 && left.it_value.tv_sec <= 1000);
    pid_t child = fork();
    if (child == 0)
        _exit(alarm(0) != 0);
    assert(alarm(0) <= 1000 && alarm(0) == 0 && status_of(child) == 0);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, 100}}, NULL) == 0);
    assert(sigwaitinfo(&set, &info) == SIGALRM && info.si_code == SI_KERNEL);
}

static timer_t start_timer(int value, long first, long interval) {
    timer_t timer;
    struct sigevent event = {.sigev_signo = SIGRTMIN, .sigev_value = {value}};
    struct itimerspec setting = {as_timespec(interval), as_timespec(first)};
    assert(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    assert(timer_settime(timer, 0, &setting, NULL) == 0);
    return timer;
}

static void each_timer_sends_its_own_signal(void) {
    siginfo_t one, two;
    struct itimerspec left;
    sigset_t set = block(SIGRTMIN);
    timer_t first = start_timer(1, 1000, 0), second = start_timer(2, 1000, 0);
    usleep(1000);
    assert(sigwaitinfo(&set, &one) == SIGRTMIN && sigwaitinfo(&set, &two) == SIGRTMIN);
    assert(one.si_code == SI_TIMER && one.si_value.sival_int + two.si_value.sival_int == 3);
    assert(timer_gettime(first, &left) == 0 && left.it_value.tv_nsec == 0);
    assert(timer_delete(first) == 0 && timer_delete(second) == 0);
    FAILS(timer_gettime(first, &left), EINVAL);
}

static void missed_periods_are_overruns(void) {
    siginfo_t info;
    sigset_t set = block(SIGRTMIN);
    timer_t timer = start_timer(0, MILLISECOND, MILLISECOND);
    for (int nth = 0; nth < 6; nth++)
        usleep(1000);
    assert(sigwaitinfo(&set, &info) == SIGRTMIN && info.si_overrun >= 4);
    assert(timer_getoverrun(timer) == info.si_overrun && timer_delete(timer) == 0);
}

static void post(union sigval semaphore) { sem_post(semaphore.sival_ptr); }

static void timers_start_threads(void) {
    static sem_t expired;
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = post};
    event.sigev_value.sival_ptr = &expired;
    struct itimerspec setting = {.it_value = as_timespec(now(CLOCK_REALTIME) + MILLISECOND)};
    sem_init(&expired, 0, 0);
    for (int nth = 0; nth < 2; nth++) {
        assert(timer_create(CLOCK_REALTIME, &event, &timer) == 0);
        assert(timer_settime(timer, TIMER_ABSTIME, &setting, NULL) == 0);
    }
    assert(sem_wait(&expired) == 0 && sem_wait(&expired) == 0);
}

int main(void) {
    bad_arguments_fail();
    clocks_agree_and_advance();
    processor_time_is_counted();
    sleeps_last_long_enough(CLOCK_MONOTONIC);
    sleeps_last_long_enough(CLOCK_REALTIME);
    an_alarm_is_the_real_timer();
    each_timer_sends_its_own_signal();
    missed_periods_are_overruns();
    timers_start_threads();
}
