/* Runs a command without its output, and prints its exit code, its CPU seconds and its peak KiB. */
#include <stdio.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static double seconds(struct timeval time) { return time.tv_sec + time.tv_usec / 1e6; }

int main(int count, char **arguments) {
    struct rusage usage;
    int status;
    if (count > 1 && fork() == 0) {
        if (freopen("/dev/null", "w", stdout) && freopen("/dev/null", "w", stderr))
            execvp(arguments[1], arguments + 1);
        _exit(127);
    }
    if (wait4(-1, &status, 0, &usage) < 0 || !WIFEXITED(status))
        return 1;
    double cpu = seconds(usage.ru_utime) + seconds(usage.ru_stime);
    printf("%d %f %ld\n", WEXITSTATUS(status), cpu, usage.ru_maxrss);
}
