// What a process can ask about itself and the system.
#include "check.h"
#include <linux/membarrier.h>
#include <pthread.h>
#include <sched.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <sys/utsname.h>

static void the_user_stays_the_same(void) {
    uid_t real, effective, saved;
    assert(getresuid(&real, &effective, &saved) == 0 && real == getuid() && saved == geteuid());
    assert(getauxval(AT_UID) == real && getauxval(AT_EGID) == getegid());
    assert(setuid(real) == 0 && setregid(-1, getegid()) == 0 && getgroups(0, NULL) >= 0);
    FAILS(setuid(-1), EINVAL);
    if (real != 0)
        FAILS(setuid(0), EPERM);
}

static void the_system_describes_itself(void) {
    struct utsname names;
    struct sysinfo facts;
    assert(uname(&names) == 0 && !strcmp(names.sysname, "Linux") &&
           !strcmp(names.machine, "x86_64"));
    assert(sysinfo(&facts) == 0 && facts.freeram <= facts.totalram && facts.procs > 0);
    assert(sysconf(_SC_NPROCESSORS_ONLN) > 0 && sysconf(_SC_CLK_TCK) == 100);
    FAILS(syscall(SYS_uname, NULL), EFAULT);
}

static void entropy_differs(void) {
    long first, second;
    assert(getrandom(&first, 8, 0) == 8 && getentropy(&second, 8) == 0 && first != second);
    FAILS(getrandom(&first, 8, 1 << 9), EINVAL);
    assert(getrandom(&first, 0, GRND_NONBLOCK) == 0);
}

static void limits_are_inherited(void) {
    struct rlimit limit;
    assert(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    FAILS(getrlimit(99, &limit), EINVAL);
    FAILS(setrlimit(RLIMIT_NOFILE, &(struct rlimit){21, 20}), EINVAL);
    assert(setrlimit(RLIMIT_NOFILE, &(struct rlimit){20, limit.rlim_max}) == 0);
    pid_t child = fork();
    if (child == 0) {
        assert(sysconf(_SC_OPEN_MAX) == 20 && dup2(2, 19) == 19);
        FAILS(dup2(2, 20), EBADF);
        _exit(0);
    }
    assert(status_of(child) == 0);
    FAILS(prlimit(child, RLIMIT_NOFILE, NULL, &limit), ESRCH);
}

__attribute__((noinline)) static int use_a_large_frame(void) {
    volatile char frame[12 << 20];
    frame[0] = 1;
    return frame[0];
}

static void the_stack_grows_to_its_limit(void) {
    struct rlimit limit;
    assert(getrlimit(RLIMIT_STACK, &limit) == 0);
    limit.rlim_cur = 16 << 20;
    if (limit.rlim_cur <= limit.rlim_max)
        assert(setrlimit(RLIMIT_STACK, &limit) == 0 && use_a_large_frame());
}

static int is_named(const char *expected) {
    char name[16];
    return prctl(PR_GET_NAME, name) == 0 && !strcmp(name, expected);
}

static void *as_second_thread(void *unused) {
    struct rlimit limit;
    assert(is_named("a name that is ") && prctl(PR_SET_NAME, "second") == 0 && is_named("second"));
    assert(getpgid(gettid()) == getpgrp() && prlimit(gettid(), RLIMIT_CORE, NULL, &limit) == 0);
    return NULL;
}

static void threads_have_names_of_their_own(void) {
    pthread_t thread;
    assert(prctl(PR_SET_NAME, "a name that is too long") == 0);
    assert(pthread_create(&thread, NULL, as_second_thread, NULL) == 0);
    assert(pthread_join(thread, NULL) == 0 && is_named("a name that is "));
}

static void a_thread_stays_on_its_processors(void) {
    cpu_set_t set;
    int processor = sched_getcpu();
    assert(sched_getaffinity(0, sizeof set, &set) == 0 && CPU_ISSET(processor, &set));
    CPU_ZERO(&set);
    FAILS(sched_setaffinity(0, sizeof set, &set), EINVAL);
    CPU_SET(processor, &set);
    assert(sched_setaffinity(0, sizeof set, &set) == 0 && sched_getcpu() == processor);
    assert(sched_getaffinity(getpid(), sizeof set, &set) == 0 && CPU_COUNT(&set) == 1);
    FAILS(sched_getaffinity(1 << 30, sizeof set, &set), ESRCH);
}

static void the_policy_has_no_priorities(void) {
    struct sched_param parameters = {1};
    FAILS(sched_setscheduler(0, SCHED_OTHER, &parameters), EINVAL);
    assert(sched_getparam(0, &parameters) == 0 && parameters.sched_priority == 0);
    assert(sched_getscheduler(0) >= 0 && sched_setparam(0, &parameters) == 0);
    assert(sched_get_priority_min(SCHED_FIFO) == 1 && sched_get_priority_max(SCHED_RR) == 99);
    FAILS(sched_get_priority_max(99), EINVAL);
}

static void niceness_has_a_limit(void) {
    FAILS(getpriority(9, 0), EINVAL);
    FAILS(getpriority(PRIO_PROCESS, 1 << 30), ESRCH);
    pid_t child = fork();
    if (child == 0)
        _exit(setpriority(PRIO_PROCESS, 0, 99) != 0 || getpriority(PRIO_PROCESS, 0) != 19);
    assert(status_of(child) == 0);
}

static void barriers_need_registration(void) {
    FAILS(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0), EPERM);
    assert(syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0, 0) == 0);
    assert(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0) == 0);
}

int main(void) {
    the_user_stays_the_same();
    the_system_describes_itself();
    entropy_differs();
    limits_are_inherited();
    threads_have_names_of_their_own();
    the_stack_grows_to_its_limit();
    a_thread_stays_on_its_processors();
    the_policy_has_no_priorities();
    niceness_has_a_limit();
    barriers_need_registration();
}
