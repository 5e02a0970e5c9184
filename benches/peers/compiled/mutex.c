// A small test with two threads and a mutex. Given a number, it executes itself so many times.
#include <assert.h>
#include <pthread.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/wait.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int total;

static void *add(void *unused) {
    pthread_mutex_lock(&lock);
    total++;
    pthread_mutex_unlock(&lock);
    return NULL;
}

static void repeat(char *self, int times) {
    for (pid_t child; times > 0; times--) {
        int status;
        assert(posix_spawn(&child, self, NULL, NULL, (char *[]){self, NULL}, (char *[]){NULL}) ==
               0);
        assert(waitpid(child, &status, 0) == child && status == 0);
    }
}

int main(int count, char **arguments) {
    if (count > 1) {
        repeat(arguments[0], atoi(arguments[1]));
        return 0;
    }
    pthread_t first, second;
    pthread_create(&first, NULL, add, NULL);
    pthread_create(&second, NULL, add, NULL);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
    assert(total == 2);
}
