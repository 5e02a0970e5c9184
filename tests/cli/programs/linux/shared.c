// Shared memory: `shm_open`, memory files, and the segments of System V.
#include "check.h"
#include <fcntl.h>
#include <semaphore.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/shm.h>
#include <sys/stat.h>

// No other run uses these.
static char name[32];
static key_t key;

static char *map(int file, int protection) {
    return mmap(0, 4096, protection, MAP_SHARED, file, 0);
}

static void named_memory(void) {
    FAILS(shm_open(name, O_RDWR, 0), ENOENT);
    int file = shm_open(name, O_RDWR | O_CREAT | O_EXCL, 0600);
    FAILS(shm_open(name, O_RDWR | O_CREAT | O_EXCL, 0600), EEXIST);
    int other = shm_open(name, O_RDONLY, 0);
    assert(shm_unlink(name) == 0 && ftruncate(file, 4096) == 0);
    FAILS(shm_unlink(name), ENOENT);
    char *one = map(file, PROT_READ | PROT_WRITE), *two = map(other, PROT_READ);
    assert(close(file) == 0 && close(other) == 0);
    strcpy(one, "abc");
    assert(one != two && !strcmp(two, "abc"));
    FAILS(mprotect(two, 4096, PROT_WRITE), EACCES);
}

static void named_semaphores(void) {
    sem_t *semaphore = sem_open(name, O_CREAT | O_EXCL, 0600, 0);
    assert(semaphore != SEM_FAILED && sem_unlink(name) == 0);
    pid_t child = fork();
    if (!child)
        _exit(sem_post(semaphore));
    assert(sem_wait(semaphore) == 0 && status_of(child) == 0);
}

static void memory_files(void) {
    struct stat it;
    int file = memfd_create("plain", MFD_CLOEXEC);
    assert(write(file, "abc", 3) == 3 && !strcmp(map(file, PROT_READ), "abc"));
    assert(fstat(file, &it) == 0 && S_ISREG(it.st_mode) && it.st_nlink == 0 && it.st_size == 3);
    assert(fcntl(file, F_GETFD) == FD_CLOEXEC && fcntl(file, F_GET_SEALS) == F_SEAL_SEAL);
    FAILS(fcntl(file, F_ADD_SEALS, F_SEAL_GROW), EPERM);
    FAILS(memfd_create("odd", 1 << 10), EINVAL);
}

static void seals(void) {
    int file = memfd_create("sealed", MFD_ALLOW_SEALING);
    assert(ftruncate(file, 4096) == 0 && fcntl(file, F_ADD_SEALS, F_SEAL_SHRINK) == 0);
    FAILS(ftruncate(file, 1), EPERM);
    assert(ftruncate(file, 8192) == 0 && fcntl(file, F_ADD_SEALS, F_SEAL_GROW) == 0);
    FAILS(pwrite(file, "x", 1, 8192), EPERM);
    FAILS(fallocate(file, 0, 0, 9000), EPERM);
    assert(write(file, "x", 1) == 1 && fcntl(file, F_ADD_SEALS, F_SEAL_WRITE) == 0);
    FAILS(write(file, "y", 1), EPERM);
    FAILS(map(file, PROT_READ | PROT_WRITE), EPERM);
    assert(*(char *)mmap(0, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 0) == 'x');
    assert(fcntl(file, F_GET_SEALS) == (F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE));
}

static void sealing_only_future_writes(void) {
    int file = memfd_create("future", MFD_ALLOW_SEALING);
    assert(ftruncate(file, 4096) == 0);
    char *old = map(file, PROT_READ | PROT_WRITE);
    assert(fcntl(file, F_ADD_SEALS, F_SEAL_FUTURE_WRITE) == 0);
    FAILS(map(file, PROT_READ | PROT_WRITE), EPERM);
    *old = 'x';
    char *new = map(file, PROT_READ);
    assert(*new == 'x');
    FAILS(mprotect(new, 4096, PROT_WRITE), EACCES);
}

static struct shmid_ds about(int id) {
    struct shmid_ds it;
    assert(shmctl(id, IPC_STAT, &it) == 0);
    return it;
}

static void keys_of_segments(void) {
    FAILS(shmget(key, 100, 0600), ENOENT);
    FAILS(shmget(key, 0, IPC_CREAT | 0600), EINVAL);
    int id = shmget(key, 100, IPC_CREAT | IPC_EXCL | 0600);
    assert(id >= 0 && shmget(key, 0, 0) == id && shmget(key, 100, IPC_CREAT | 0600) == id);
    FAILS(shmget(key, 100, IPC_CREAT | IPC_EXCL | 0600), EEXIST);
    FAILS(shmget(key, 101, 0), EINVAL);
    struct shmid_ds it = about(id);
    assert(it.shm_segsz == 100 && it.shm_cpid == getpid() && it.shm_lpid == 0);
    assert(it.shm_perm.__key == key && it.shm_perm.uid == geteuid() && it.shm_perm.mode == 0600);
    it.shm_perm.mode = 0640;
    assert(shmctl(id, IPC_SET, &it) == 0 && about(id).shm_perm.mode == 0640);
    assert(shmctl(id, IPC_RMID, 0) == 0);
    FAILS(shmget(key, 0, 0), ENOENT);
    FAILS(shmat(id, 0, 0), EINVAL);
}

static void a_removed_segment_lasts_while_attached(void) {
    int id = shmget(IPC_PRIVATE, 5000, 0600);
    char *one = shmat(id, 0, 0);
    assert(shmctl(id, IPC_RMID, 0) == 0 && about(id).shm_perm.mode & SHM_DEST);
    char *two = shmat(id, 0, SHM_RDONLY);
    assert(two[8191] == 0 && about(id).shm_nattch == 2 && about(id).shm_lpid == getpid());
    FAILS(shmat(id, one, 0), EINVAL);
    pid_t child = fork();
    if (!child) {
        one[4999] = 'x';
        _exit(about(id).shm_nattch != 4);
    }
    assert(status_of(child) == 0 && two[4999] == 'x' && about(id).shm_nattch == 2);
    FAILS(shmdt(one + 4096), EINVAL);
    assert(shmdt(one) == 0 && shmat(id, one + 1, SHM_RND) == one);
    assert(shmdt(one) == 0 && shmdt(two) == 0);
    FAILS(shmdt(one), EINVAL);
    FAILS(shmat(id, 0, 0), EINVAL);
}

int main(void) {
    assert(getrandom(&key, sizeof key, 0) == sizeof key);
    sprintf(name, "/crashbed-%x", key);
    named_memory();
    named_semaphores();
    memory_files();
    seals();
    sealing_only_future_writes();
    keys_of_segments();
    a_removed_segment_lasts_while_attached();
}
