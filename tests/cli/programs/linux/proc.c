// What /proc tells of processes, threads and descriptors.
#include "check.h"
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

// Each call overwrites the last one's result, here and in the next two.
static char *format(const char *pattern, ...) {
    static char text[PATH_MAX + 32];
    va_list arguments;
    va_start(arguments, pattern);
    vsnprintf(text, sizeof text, pattern, arguments);
    va_end(arguments);
    return text;
}

static char *text_of(const char *path) {
    static char text[1 << 16];
    FILE *file = fopen(path, "r");
    assert(file);
    text[fread(text, 1, sizeof text - 1, file)] = 0;
    fclose(file);
    return text;
}

static char *target_of(const char *path) {
    static char target[PATH_MAX];
    ssize_t length = readlink(path, target, sizeof target - 1);
    assert(length > 0);
    target[length] = 0;
    return target;
}

static char *path_of(int descriptor) { return format("/proc/self/fd/%d", descriptor); }

static int count_entries(const char *path) {
    struct dirent **entries;
    return scandir(path, &entries, 0, 0) - 2;
}

// A field of a `stat`, numbered as in the manual.
static char *field_of(pid_t pid, int number) {
    char *field = strrchr(text_of(format("/proc/%d/stat", pid)), ')');
    for (int nth = 2; nth < number; nth++)
        field = strchr(field, ' ') + 1;
    return field;
}

static void own_process(const char *program) {
    char folder[PATH_MAX];
    assert(atoi(target_of("/proc/self")) == getpid());
    assert(!strcmp(target_of("/proc/self/cwd"), getcwd(folder, sizeof folder)));
    assert(!strcmp(text_of("/proc/self/cmdline"), program));
    assert(!strncmp(text_of("/proc/self/exe"), "\177ELF", 4));
    assert(strstr(text_of("/proc/self/status"), format("\nPPid:\t%d\n", getppid())));
    assert(atoi(field_of(getpid(), 4)) == getppid() && atoi(field_of(getpid(), 5)) == getpgrp());
    assert(atoi(field_of(getpid(), 6)) == getsid(0) && *field_of(getpid(), 3) == 'R');
    assert(atol(field_of(getpid(), 22)) > 0);
    assert(atol(field_of(getpid(), 23)) > 0 && atol(field_of(getpid(), 24)) > 0);
}

static void signal_masks(void) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGUSR1);
    assert(sigprocmask(SIG_SETMASK, &set, 0) == 0 && raise(SIGUSR1) == 0);
    assert(strstr(text_of("/proc/self/status"), "\nSigBlk:\t0000000000000200\n"));
    assert(strstr(text_of("/proc/self/status"), "\nSigPnd:\t0000000000000200\n"));
}

static void descriptors(void) {
    char folder[PATH_MAX], byte;
    int before = count_entries("/proc/self/fd"), file = creat("file", 0600), ends[2];
    assert(count_entries("/proc/self/fd") == before + 1 && getcwd(folder, sizeof folder));
    assert(write(file, "abc", 3) == 3 && rename("file", "moved") == 0 && unlink("moved") == 0);
    char *target = target_of(path_of(file));
    assert(!strcmp(target, format("%s/moved (deleted)", folder)));
    assert(!strcmp(text_of(format("/dev/fd/%d", file)), "abc") && close(file) == 0);
    FAILS(access(path_of(file), F_OK), ENOENT);
    struct stat it;
    assert(pipe(ends) == 0 && fstat(ends[0], &it) == 0);
    target = target_of(path_of(ends[0]));
    assert(!strcmp(target, format("pipe:[%lu]", it.st_ino)));
    assert(write(open(path_of(ends[1]), O_WRONLY), "x", 1) == 1 && read(ends[0], &byte, 1) == 1);
    assert(!strcmp(target_of(path_of(memfd_create("name", 0))), "/memfd:name (deleted)"));
}

static void *second_thread(void *argument) {
    assert(!strcmp(target_of("/proc/thread-self"), format("%d/task/%d", getpid(), gettid())));
    assert(count_entries("/proc/self/task") == 2 && atoi(field_of(getpid(), 20)) == 2);
    assert(pthread_setname_np(pthread_self(), "second") == 0);
    assert(!strcmp(text_of("/proc/thread-self/comm"), "second\n"));
    assert(!strcmp(text_of("/proc/self/comm"), "first\n"));
    char name[16];
    pthread_t first = *(pthread_t *)argument;
    assert(pthread_setname_np(first, "a name") == 0 && pthread_getname_np(first, name, 16) == 0);
    assert(!strcmp(name, "a name"));
    return 0;
}

static void threads(void) {
    pthread_t first = pthread_self(), second;
    assert(pthread_setname_np(first, "first") == 0);
    assert(pthread_create(&second, 0, second_thread, &first) == 0 && pthread_join(second, 0) == 0);
    assert(strstr(text_of("/proc/self/stat"), " (a name) "));
}

static void states_of_a_child(void) {
    siginfo_t news;
    pid_t child = fork();
    if (!child)
        _exit(pause());
    while (*field_of(child, 3) != 'S')
        sched_yield();
    assert(atol(field_of(child, 22)) >= atol(field_of(getpid(), 22)));
    assert(kill(child, SIGSTOP) == 0 && waitid(P_PID, child, &news, WSTOPPED) == 0);
    assert(*field_of(child, 3) == 'T');
    assert(kill(child, SIGKILL) == 0 && waitid(P_PID, child, &news, WEXITED | WNOWAIT) == 0);
    assert(*field_of(child, 3) == 'Z' && !*text_of(format("/proc/%d/cmdline", child)));
    assert(status_of(child) == SIGKILL);
    FAILS(access(format("/proc/%d", child), F_OK), ENOENT);
}

static void mappings(void) {
    int file = open("mapped", O_RDWR | O_CREAT, 0600);
    char *start = mmap(0, 4096, PROT_READ, MAP_SHARED, file, 8192);
    char *line = format("%lx-%lx r--s 00002000 ", start, start + 4096);
    assert(strstr(strstr(text_of("/proc/self/maps"), line), "/mapped\n"));
}

static void the_system(void) {
    assert(strstr(text_of("/proc/meminfo"), "MemTotal:") && sysconf(_SC_NPROCESSORS_ONLN) > 0);
    char *uuid = strdup(text_of("/proc/sys/kernel/random/uuid"));
    assert(strlen(uuid) == 37 && strcmp(uuid, text_of("/proc/sys/kernel/random/uuid")));
    assert(strstr(text_of("/proc/mounts"), " /proc proc "));
    assert(strstr(text_of("/proc/self/mountinfo"), " - proc "));
    FAILS(creat("/proc/new", 0600), ENOENT);
}

int main(int count, char **arguments) {
    own_process(arguments[0]);
    signal_masks();
    descriptors();
    threads();
    states_of_a_child();
    mappings();
    the_system();
}
