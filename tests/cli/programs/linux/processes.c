// The births and ends of processes, waiting for them, and their groups.
#include "check.h"
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>

static volatile int global;

static pid_t exiting_child(int code) {
    pid_t child = fork();
    if (child == 0)
        _exit(code);
    return child;
}

static pid_t pausing_child(void) {
    pid_t child = fork();
    while (child == 0)
        pause();
    return child;
}

static void fork_copies_memory(void) {
    pid_t parent = getpid();
    global = 1;
    pid_t child = fork();
    if (child == 0) {
        assert(global == 1 && getppid() == parent && getpid() != parent && gettid() == getpid());
        global = 3;
        _exit(256 + 7);
    }
    global = 2;
    assert(status_of(child) == W_EXITCODE(7, 0) && global == 2);
}

static void vfork_lends_memory(void) {
    pid_t child = vfork();
    if (child == 0) {
        global = 4;
        _exit(0);
    }
    assert(global == 4 && status_of(child) == 0);
}

static int set_global(void *value) { return global = (long)value; }

static void a_clone_without_a_signal_is_another_kind_of_child(void) {
    static char stack[1 << 16] __attribute__((aligned(16)));
    pid_t told = 0;
    int status, flags = CLONE_VM | CLONE_PARENT_SETTID;
    pid_t child = clone(set_global, stack + sizeof stack, flags, (void *)5, &told);
    FAILS(waitpid(child, &status, 0), ECHILD);
    assert(waitpid(child, &status, __WCLONE) == child && told == child);
    assert(WEXITSTATUS(status) == 5 && global == 5);
    FAILS(clone(set_global, stack + sizeof stack, CLONE_SIGHAND, NULL), EINVAL);
}

static void a_zombie_stays_until_it_is_reaped(void) {
    siginfo_t info;
    struct rusage usage;
    pid_t child = exiting_child(3);
    assert(waitid(P_PID, child, &info, WEXITED | WNOWAIT) == 0);
    assert(info.si_signo == SIGCHLD && info.si_code == CLD_EXITED && info.si_status == 3);
    assert(info.si_pid == child && info.si_uid == getuid() && kill(child, SIGKILL) == 0);
    int status;
    assert(wait4(-1, &status, WNOHANG, &usage) == child && status == W_EXITCODE(3, 0));
    FAILS(kill(child, 0), ESRCH);
    FAILS(wait(NULL), ECHILD);
    FAILS(waitpid(-1, NULL, WNOWAIT), EINVAL);
    FAILS(waitid(P_ALL, 0, &info, 0), EINVAL);
}

static void stops_are_reported_once(void) {
    int status;
    siginfo_t info = {.si_pid = 1};
    pid_t child = pausing_child();
    assert(waitid(P_ALL, 0, &info, WEXITED | WNOHANG) == 0 && info.si_pid == 0);
    assert(kill(child, SIGSTOP) == 0 && waitpid(child, &status, WUNTRACED) == child);
    assert(WIFSTOPPED(status) && WSTOPSIG(status) == SIGSTOP);
    assert(waitpid(child, &status, WUNTRACED | WNOHANG) == 0);
    assert(kill(child, SIGCONT) == 0 && waitpid(child, &status, WCONTINUED) == child);
    assert(WIFCONTINUED(status));
    assert(kill(child, SIGSTOP) == 0 && waitid(P_PID, child, &info, WSTOPPED) == 0);
    assert(info.si_code == CLD_STOPPED && info.si_status == SIGSTOP);
    assert(kill(child, SIGKILL) == 0 && status_of(child) == SIGKILL);
}

static void ignored_children_leave_no_zombie(void) {
    signal(SIGCHLD, SIG_IGN);
    exiting_child(0);
    FAILS(wait(NULL), ECHILD);
    signal(SIGCHLD, SIG_DFL);
}

static void a_group_is_signalled_and_awaited_together(void) {
    pid_t leader = pausing_child(), member = pausing_child();
    assert(getpgid(leader) == getpgrp() && getsid(leader) == getsid(0));
    FAILS(setpgid(member, leader), EPERM);
    FAILS(setpgid(member, -1), EINVAL);
    assert(setpgid(leader, 0) == 0 && setpgid(member, leader) == 0 && getpgid(member) == leader);
    FAILS(waitpid(0, NULL, 0), ECHILD);
    assert(killpg(leader, SIGTERM) == 0);
    for (int status, left = 2; left > 0; left--)
        assert(waitpid(-leader, &status, 0) > 0 && status == SIGTERM);
    FAILS(getpgid(leader), ESRCH);
}

static void a_session_starts_once(void) {
    pid_t child = fork();
    if (child == 0) {
        FAILS(setpgid(getppid(), 0), ESRCH);
        assert(setsid() == getpid() && getsid(0) == getpid() && getpgrp() == getpid());
        FAILS(setsid(), EPERM);
        FAILS(setpgid(0, 0), EPERM);
        _exit(0);
    }
    assert(status_of(child) == 0);
}

static void an_orphan_is_told(void) {
    int ready[2], done[2], number;
    char byte;
    assert(pipe(ready) == 0 && pipe(done) == 0);
    pid_t child = fork();
    if (child == 0 && fork() != 0)
        _exit(read(ready[0], &byte, 1));
    if (child == 0) {
        pid_t parent = getppid();
        sigset_t all;
        sigfillset(&all);
        sigprocmask(SIG_BLOCK, &all, NULL);
        assert(prctl(PR_SET_PDEATHSIG, SIGUSR1) == 0 && write(ready[1], "", 1) == 1);
        assert(sigwait(&all, &number) == 0 && number == SIGUSR1 && getppid() != parent);
        _exit(write(done[1], "", 1));
    }
    close(done[1]);
    assert(status_of(child) == W_EXITCODE(1, 0) && read(done[0], &byte, 1) == 1);
}

static void *outlive(void *first) {
    assert(pthread_join((pthread_t)first, NULL) == 0 && kill(getpid(), 0) == 0);
    _exit(9);
}

static void a_process_outlives_its_first_thread(void) {
    pthread_t thread;
    pid_t child = fork();
    if (child == 0) {
        assert(pthread_create(&thread, NULL, outlive, (void *)pthread_self()) == 0);
        pthread_exit(NULL);
    }
    assert(status_of(child) == W_EXITCODE(9, 0));
}

int main(void) {
    fork_copies_memory();
    vfork_lends_memory();
    a_clone_without_a_signal_is_another_kind_of_child();
    a_zombie_stays_until_it_is_reaped();
    stops_are_reported_once();
    ignored_children_leave_no_zombie();
    a_group_is_signalled_and_awaited_together();
    a_session_starts_once();
    an_orphan_is_told();
    a_process_outlives_its_first_thread();
}
