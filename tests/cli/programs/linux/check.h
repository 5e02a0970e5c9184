// What the conformance programs share. Each of them must pass natively and simulated alike.
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <sys/wait.h>
#include <unistd.h>

// Asserts that a call fails with an error.
#define FAILS(call, error) (errno = 0, assert((long)(call) == -1 && errno == (error)))

// Waits for a child, and gives its status.
static inline int status_of(pid_t child) {
    int status;
    assert(waitpid(child, &status, 0) == child);
    return status;
}
