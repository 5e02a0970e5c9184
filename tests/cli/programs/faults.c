// Small programs with one fault each. The first argument names one, and a second one mends it.
#define _GNU_SOURCE
#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static bool is_mended;
static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
static volatile int total, flags[2];

struct node {
    long value;
    struct node *next;
};
static struct node *volatile held;

// Runs a function in so many threads, each of which gets its number.
static void together(long count, void *(*work)(void *)) {
    pthread_t threads[300];
    for (long nth = 0; nth < count; nth++)
        assert(pthread_create(&threads[nth], NULL, work, (void *)nth) == 0);
    for (long nth = 0; nth < count; nth++)
        pthread_join(threads[nth], NULL);
}

static void *add(void *unused) {
    if (is_mended)
        pthread_mutex_lock(&left);
    total = total + 1;
    if (is_mended)
        pthread_mutex_unlock(&left);
    return NULL;
}

static void lost_update(void) {
    together(2, add);
    printf("total is %d\n", total);
    fflush(stdout);
    assert(total == 2);
}

static void *take_both(void *nth) {
    bool is_reversed = nth && !is_mended;
    pthread_mutex_lock(is_reversed ? &right : &left);
    pthread_mutex_lock(is_reversed ? &left : &right);
    pthread_mutex_unlock(&left);
    pthread_mutex_unlock(&right);
    return NULL;
}

static void lock_order(void) { together(2, take_both); }

static void *take_left(void *unused) {
    pthread_mutex_lock(&left);
    if (is_mended)
        pthread_mutex_unlock(&left);
    return NULL;
}

static void ended_holder(void) {
    together(1, take_left);
    take_left(NULL);
}

static void *enter_alone(void *nth) {
    flags[(long)nth] = 1;
    if (is_mended)
        atomic_thread_fence(memory_order_seq_cst);
    if (!flags[!nth])
        __sync_fetch_and_add(&total, 1);
    return NULL;
}

static void store_buffer(void) {
    together(2, enter_alone);
    assert(total < 2);
}

static void *poll_or_raise(void *nth) {
    if (nth)
        flags[!is_mended] = 1;
    while (!nth && !flags[0]) {
    }
    return NULL;
}

static void polling(void) { together(2, poll_or_raise); }

static void *read_or_free(void *nth) {
    if (is_mended)
        pthread_mutex_lock(&left);
    struct node *node = held;
    if (nth) {
        held = NULL;
        free(node);
    } else if (node) {
        total = node->value;
    }
    if (is_mended)
        pthread_mutex_unlock(&left);
    return NULL;
}

static void use_after_free(void) {
    struct node *node = calloc(1, sizeof *node);
    held = node;
    together(2, read_or_free);
}

static void double_free(void) {
    held = malloc(sizeof *held);
    free(held);
    if (!is_mended)
        free(held);
}

static void overflow(void) {
    char *volatile name = malloc(is_mended ? 6 : 5), *volatile text = "hello";
    strcpy(name, text);
    assert(strlen(name) == 5);
}

static void large_overflow(void) {
    volatile char *volatile block = malloc(100000);
    block[100000 - is_mended] = 1;
}

static void leak(void) {
    for (int nth = 0; nth < 3; nth++) {
        struct node *node = malloc(sizeof *node);
        node->next = is_mended ? held : NULL;
        held = node;
    }
}

static void *allocate_twice(void *unused) {
    void *volatile first = malloc(200);
    unsigned long address = (unsigned long)first;
    free(first);
    void *volatile second = malloc(200);
    assert(is_mended || (unsigned long)second != address);
    return NULL;
}

static void reuse(void) { together(1, allocate_twice); }

static void null_in_child(void) {
    if (fork() == 0)
        _exit(is_mended ? 0 : held->value);
    wait(NULL);
}

static sem_t done;

static void *post_or_wait(void *nth) {
    struct timespec soon;
    clock_gettime(CLOCK_REALTIME, &soon);
    soon.tv_sec += 60;
    assert((nth         ? sem_post(&done)
            : is_mended ? sem_wait(&done)
                        : sem_timedwait(&done, &soon)) == 0);
    return NULL;
}

static void timeout(void) {
    sem_init(&done, 0, 0);
    together(2, post_or_wait);
}

static void killed_holder(void) {
    pthread_mutex_t *lock =
        mmap(NULL, sizeof *lock, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t how;
    pthread_mutexattr_init(&how);
    pthread_mutexattr_setpshared(&how, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&how, is_mended);
    pthread_mutex_init(lock, &how);
    if (fork() == 0)
        _exit(pthread_mutex_lock(lock) || pthread_mutex_unlock(lock));
    wait(NULL);
    pthread_mutex_lock(lock);
}

static void prepare(void) { assert(write(creat("state", 0600), "old", 3) == 3); }

static void rewrite(void) {
    assert(write(creat(is_mended ? "draft" : "state", 0600), "new", 3) == 3);
    assert(!is_mended || rename("draft", "state") == 0);
    puts("saved");
}

static void verify(void) {
    char state[4] = "";
    bool was_saved = getchar() != EOF;
    assert(read(open("state", O_RDONLY), state, 3) == 3);
    assert(!was_saved || strcmp(state, "new") == 0);
}

static pthread_barrier_t all;

static void *meet(void *unused) {
    pthread_barrier_wait(&all);
    return NULL;
}

static void crowd(void) {
    int count = is_mended ? 255 : 256;
    pthread_barrier_init(&all, NULL, count);
    together(count, meet);
}

static void counting(void) {
    for (total = 0; total < (is_mended ? 1000 : 2000000000); total++)
        sched_yield();
}

static void *count(void *unused) { return counting(), NULL; }

static void long_work(void) { together(1, count); }

// Counts its rounds until the other thread, which sleeps and then works for long, has finished.
static void *count_or_work(void *nth) {
    struct timespec later;
    clock_gettime(CLOCK_REALTIME, &later);
    later.tv_sec += 600;
    for (long rounds = 1; nth == 0; rounds++)
        if (flags[0])
            return sem_post(&done), (void *)rounds;
    if ((long)nth == 1)
        return assert(sem_timedwait(&done, &later) == 0), NULL;
    sleep(100);
    counting();
    flags[0] = 1;
    return NULL;
}

static void patience(void) {
    sem_init(&done, 0, 0);
    together(3, count_or_work);
}

static void *raise_flag(void *unused) {
    flags[0] = 1;
    return NULL;
}

static void copied_early(void) {
    pthread_t other;
    int status;
    pthread_create(&other, NULL, raise_flag, NULL);
    if (is_mended)
        pthread_join(other, NULL);
    if (fork() == 0)
        _exit(!flags[0]);
    assert(wait(&status) > 0 && status == 0);
}

static volatile char *page;

static void *write_or_drop(void *nth) {
    if (nth)
        page[0] = 1;
    else if (!is_mended)
        madvise((void *)page, 4096, MADV_DONTNEED);
    return NULL;
}

static void dropped_page(void) {
    page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    together(2, write_or_drop);
    assert(page[0] == 1);
}

static void uncopied_page(void) {
    prepare();
    int file = open("state", O_RDWR);
    page = mmap(NULL, 3, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 0);
    if (is_mended)
        page[1] = 0;
    if (fork() == 0)
        _exit(pwrite(file, "n", 1, 0) != 1);
    char first = page[0];
    assert(page[0] == first);
}

static void note_alarm(int signal) { flags[0] = 1; }

static void early_alarm(void) {
    sigset_t all, none;
    sigfillset(&all);
    signal(SIGALRM, note_alarm);
    sigprocmask(SIG_BLOCK, is_mended ? &all : NULL, &none);
    alarm(1);
    if (!flags[0])
        is_mended ? sigsuspend(&none) : pause();
}

static void watchdog(void) {
    alarm(1);
    together(2, add);
}

static void unterminated(void) {
    char *volatile name = memcpy(malloc(5), is_mended ? "four" : "fives", 5);
    free(strdup(name));
}

static void exit_code(void) { exit(is_mended ? 0 : 7); }

#define NAMED(function)                                                                            \
    { #function, function }

static const struct {
    const char *name;
    void (*run)(void);
} PROGRAMS[] = {
    NAMED(lost_update),    NAMED(lock_order),    NAMED(store_buffer),  NAMED(polling),
    NAMED(use_after_free), NAMED(double_free),   NAMED(overflow),      NAMED(large_overflow),
    NAMED(leak),           NAMED(reuse),         NAMED(null_in_child), NAMED(timeout),
    NAMED(killed_holder),  NAMED(prepare),       NAMED(rewrite),       NAMED(verify),
    NAMED(crowd),          NAMED(long_work),     NAMED(exit_code),     NAMED(copied_early),
    NAMED(dropped_page),   NAMED(uncopied_page), NAMED(early_alarm),   NAMED(watchdog),
    NAMED(unterminated),   NAMED(ended_holder),  NAMED(patience)};

int main(int count, char **arguments) {
    is_mended = count > 2;
    for (size_t nth = 0; nth < sizeof PROGRAMS / sizeof *PROGRAMS; nth++)
        if (strcmp(arguments[1], PROGRAMS[nth].name) == 0)
            return PROGRAMS[nth].run(), 0;
    return 2;
}
