// Running programs and scripts, and what they inherit. It runs itself, with a role as its argument.
#include "check.h"
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <time.h>

#define SELF "/proc/self/exe"

enum { KEPT = 20, CLOSED };

static void make_file(const char *name, const char *text, mode_t mode) {
    int file = open(name, O_WRONLY | O_CREAT, mode);
    assert(write(file, text, strlen(text)) == strlen(text) && close(file) == 0);
}

static void a_failure_leaves_the_caller_running(void) {
    static char huge[140000];
    make_file("plain", "#!/bin/sh\n", 0644);
    make_file("noise", "neither a script nor a program\n", 0755);
    make_file("astray", "#!./missing\n", 0755);
    make_file("circle", "#!./circle\n", 0755);
    FAILS(execl("missing", "", NULL), ENOENT);
    FAILS(execl("plain", "", NULL), EACCES);
    FAILS(execl(".", "", NULL), EACCES);
    FAILS(execl("plain/below", "", NULL), ENOTDIR);
    FAILS(execl("noise", "", NULL), ENOEXEC);
    FAILS(execl("astray", "", NULL), ENOENT);
    FAILS(execl("circle", "", NULL), ELOOP);
    FAILS(execl(SELF, memset(huge, 'x', sizeof huge - 1), NULL), E2BIG);
    pid_t child;
    assert(posix_spawn(&child, "missing", NULL, NULL, (char *[]){"", NULL}, NULL) == ENOENT);
}

static void handle(int number) {}

static void *become_heir(void *unused) {
    raise(SIGTERM);
    execle(SELF, "any name", "heir", "", NULL, (char *[]){"ONLY=this", NULL});
    abort();
}

static void a_second_thread_runs_a_program(void) {
    pid_t child = fork();
    if (child == 0) {
        static char stack[1 << 16];
        sigset_t set;
        pthread_t thread;
        timer_t timer;
        sigemptyset(&set);
        sigaddset(&set, SIGTERM);
        sigprocmask(SIG_BLOCK, &set, NULL);
        signal(SIGUSR1, handle);
        signal(SIGUSR2, SIG_IGN);
        sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, NULL);
        assert(timer_create(CLOCK_MONOTONIC, NULL, &timer) == 0);
        assert(dup2(2, KEPT) == KEPT && dup3(2, CLOSED, O_CLOEXEC) == CLOSED);
        assert(pthread_create(&thread, NULL, become_heir, NULL) == 0);
        pthread_join(thread, NULL);
        abort();
    }
    assert(status_of(child) == W_EXITCODE(11, 0));
}

static int as_heir(int count, char **words) {
    sigset_t set;
    stack_t stack;
    assert(count == 3 && !strcmp(words[0], "any name") && !*words[2] && !words[3]);
    assert(!strcmp(environ[0], "ONLY=this") && !environ[1] && gettid() == getpid());
    assert(!strcmp((char *)getauxval(AT_EXECFN), SELF) && getauxval(AT_PAGESZ) == 4096);
    assert(signal(SIGUSR1, SIG_DFL) == SIG_DFL && signal(SIGUSR2, SIG_DFL) == SIG_IGN);
    assert(sigpending(&set) == 0 && sigismember(&set, SIGTERM));
    assert(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_DISABLE);
    assert(fcntl(KEPT, F_GETFD) == 0);
    FAILS(fcntl(CLOSED, F_GETFD), EBADF);
    FAILS(timer_delete(0), EINVAL);
    return 11;
}

static void a_script_names_its_interpreter(void) {
    pid_t child;
    make_file("script", "#! " SELF "  one argument \nand more\n", 0755);
    char *words[] = {"lost", "last", NULL};
    assert(posix_spawn(&child, "./script", NULL, NULL, words, environ) == 0);
    assert(status_of(child) == W_EXITCODE(12, 0));
}

static int as_interpreter(int count, char **words) {
    char name[16];
    assert(count == 4 && !strcmp(words[0], SELF) && !strcmp(words[1], "one argument"));
    assert(!strcmp(words[2], "./script") && !strcmp(words[3], "last"));
    assert(prctl(PR_GET_NAME, name) == 0 && !strcmp(name, "script"));
    return 12;
}

static void spawn_sets_up_its_child(void) {
    int ends[2];
    pid_t child, said;
    posix_spawnattr_t attributes;
    posix_spawn_file_actions_t actions;
    assert(pipe2(ends, O_CLOEXEC) == 0);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], 1);
    char *words[] = {"", "speaker", NULL};
    assert(posix_spawn(&child, SELF, &actions, &attributes, words, environ) == 0);
    assert(read(ends[0], &said, sizeof said) == sizeof said && said == child);
    FAILS(setpgid(child, getpgrp()), EACCES);
    assert(status_of(child) == 0);
}

static int as_speaker(void) {
    pid_t group = getpgrp();
    return write(1, &group, sizeof group) != sizeof group;
}

int main(int count, char **words) {
    if (count > 1 && !strcmp(words[1], "heir"))
        return as_heir(count, words);
    if (count > 1)
        return strcmp(words[1], "speaker") ? as_interpreter(count, words) : as_speaker();
    a_failure_leaves_the_caller_running();
    a_second_thread_runs_a_program();
    a_script_names_its_interpreter();
    spawn_sets_up_its_child();
    assert(system("exit 13") == W_EXITCODE(13, 0));
}
