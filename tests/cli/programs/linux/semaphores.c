// The semaphores of System V.
#include "check.h"
#include <sched.h>
#include <signal.h>
#include <sys/sem.h>
#include <sys/time.h>

static int set;

static int change(unsigned short index, short by, short flags) {
    return semop(set, &(struct sembuf){index, by, flags}, 1);
}

static int value_of(int index) { return semctl(set, index, GETVAL); }

static void set_values(unsigned short first, unsigned short second) {
    assert(semctl(set, 0, SETALL, (unsigned short[]){first, second}) == 0);
}

// Starts a child that exits with the error of one change, and waits until it sleeps in that.
static pid_t sleeper(unsigned short index, short by) {
    pid_t child = fork();
    if (!child)
        _exit(change(index, by, 0) ? errno : 0);
    while (semctl(set, index, by ? GETNCNT : GETZCNT) == 0)
        sched_yield();
    return child;
}

static void values(void) {
    struct semid_ds it;
    unsigned short both[2];
    assert(semctl(set, 0, IPC_STAT, &it) == 0 && it.sem_nsems == 2 && it.sem_otime == 0);
    assert(value_of(0) == 0 && semctl(set, 1, SETVAL, 5) == 0 && change(1, -2, 0) == 0);
    assert(semctl(set, 0, GETALL, both) == 0 && both[0] == 0 && both[1] == 3);
    assert(semctl(set, 0, GETPID) == 0 && semctl(set, 1, GETPID) == getpid());
    assert(semctl(set, 0, IPC_STAT, &it) == 0 && it.sem_otime > 0 && it.sem_perm.mode == 0600);
}

static void errors(void) {
    set_values(0, 1);
    FAILS(change(0, -1, IPC_NOWAIT), EAGAIN);
    FAILS(change(1, 0, IPC_NOWAIT), EAGAIN);
    FAILS(change(1, 32767, 0), ERANGE);
    FAILS(change(2, 1, 0), EFBIG);
    FAILS(value_of(2), EINVAL);
    FAILS(semctl(set, 0, SETVAL, -1), ERANGE);
    FAILS(semget(IPC_PRIVATE, 0, 0600), EINVAL);
    FAILS(semtimedop(set, &(struct sembuf){0, -1}, 1, &(struct timespec){0, 1000000}), EAGAIN);
    assert(semctl(set, 0, GETNCNT) == 0);
}

static void all_or_nothing(void) {
    struct sembuf both[] = {{0, -1, 0}, {1, -1, IPC_NOWAIT}};
    set_values(1, 0);
    FAILS(semop(set, both, 2), EAGAIN);
    assert(value_of(0) == 1 && change(1, 1, 0) == 0 && semop(set, both, 2) == 0);
    assert(value_of(0) == 0 && value_of(1) == 0);
}

static void sleepers_are_served_at_once(void) {
    set_values(0, 1);
    pid_t taker = sleeper(0, -2), watcher = sleeper(1, 0);
    assert(change(0, 1, 0) == 0 && value_of(0) == 1 && change(0, 1, 0) == 0 && value_of(0) == 0);
    assert(change(1, -1, 0) == 0 && change(1, 1, 0) == 0);
    assert(status_of(taker) == 0 && status_of(watcher) == 0);
}

static void a_killed_sleeper_takes_nothing(void) {
    set_values(0, 0);
    pid_t child = sleeper(0, -1);
    assert(kill(child, SIGKILL) == 0 && status_of(child) == SIGKILL);
    assert(change(0, 1, 0) == 0 && value_of(0) == 1);
}

static void exit_undoes(void) {
    set_values(1, 0);
    pid_t child = fork();
    if (!child)
        _exit(change(0, -1, SEM_UNDO) || change(1, 1, 0));
    assert(change(1, -1, 0) == 0 && change(0, -1, 0) == 0);
    assert(status_of(child) == 0 && value_of(0) == 0 && value_of(1) == 0);
}

static void ignore(int number) {}

// The timer repeats, since a signal may come before the call. SA_RESTART does not help.
static void interruption(void) {
    set_values(0, 0);
    signal(SIGALRM, ignore);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){{0, 10000}, {0, 10000}}, 0) == 0);
    FAILS(change(0, -1, 0), EINTR);
    assert(setitimer(ITIMER_REAL, &(struct itimerval){0}, 0) == 0);
}

static void removal(void) {
    pid_t child = sleeper(0, -1);
    assert(semctl(set, 0, IPC_RMID) == 0 && status_of(child) == W_EXITCODE(EIDRM, 0));
    FAILS(change(0, 1, 0), EINVAL);
}

int main(void) {
    set = semget(IPC_PRIVATE, 2, 0600);
    values();
    errors();
    all_or_nothing();
    sleepers_are_served_at_once();
    a_killed_sleeper_takes_nothing();
    exit_undoes();
    interruption();
    removal();
}
