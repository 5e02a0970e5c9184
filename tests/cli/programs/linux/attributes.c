// What `stat` tells of files, and the calls that change it.
#include "check.h"
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <time.h>

static const struct timespec LONG_AGO[2] = {{1000, 1}, {2000, 2}};

static struct stat about(const char *path) {
    struct stat it;
    assert(lstat(path, &it) == 0);
    return it;
}

static void kinds(void) {
    struct stat it;
    int file = creat("file", 0600);
    assert(write(file, "abc", 3) == 3 && fstat(file, &it) == 0);
    assert(it.st_mode == (S_IFREG | 0600) && it.st_size == 3 && it.st_nlink == 1);
    assert(it.st_uid == geteuid() && it.st_blksize >= 512 && it.st_ino == about("file").st_ino);
    assert(symlink("file", "link") == 0 && about("link").st_mode == (S_IFLNK | 0777));
    assert(stat("link", &it) == 0 && S_ISREG(it.st_mode));
    assert(fstatat(file, "", &it, AT_EMPTY_PATH) == 0 && it.st_size == 3);
    assert(fstatat(AT_FDCWD, "", &it, AT_EMPTY_PATH) == 0 && S_ISDIR(it.st_mode));
    assert(S_ISCHR(about("/dev/null").st_mode) && about("/dev/null").st_rdev == makedev(1, 3));
    assert(about("/proc").st_dev != about(".").st_dev);
    FAILS(fstatat(file, "", &it, 0), ENOENT);
    FAILS(fstatat(AT_FDCWD, "file", &it, 1), EINVAL);
    FAILS(stat("file/", &it), ENOTDIR);
    FAILS(fstat(999, &it), EBADF);
}

static void statx_agrees_with_stat(void) {
    struct statx it;
    struct stat old = about("link");
    assert(statx(AT_FDCWD, "link", AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS, &it) == 0);
    assert(it.stx_mask & STATX_SIZE && it.stx_size == old.st_size && it.stx_mode == old.st_mode);
    assert(it.stx_ino == old.st_ino && makedev(it.stx_dev_major, it.stx_dev_minor) == old.st_dev);
    assert(it.stx_mtime.tv_sec == old.st_mtime && it.stx_mtime.tv_nsec == old.st_mtim.tv_nsec);
    FAILS(statx(AT_FDCWD, "link", 0, STATX__RESERVED, &it), EINVAL);
}

static void modes(void) {
    umask(027);
    int file = creat("masked", 0666);
    assert(about("masked").st_mode == (S_IFREG | 0640));
    assert(mkdir("folder", 0777) == 0 && (about("folder").st_mode & 0777) == 0750);
    assert(umask(07022) == 027 && umask(022) == 022);
    FAILS(access("masked", X_OK), EACCES);
    assert(fchmod(file, 04777) == 0 && about("masked").st_mode == (S_IFREG | 04777));
    assert(chown("masked", geteuid(), -1) == 0 && about("masked").st_mode == (S_IFREG | 0777));
    assert(chmod("link", 0644) == 0 && about("file").st_mode == (S_IFREG | 0644));
    assert(faccessat(AT_FDCWD, "file", R_OK | W_OK, AT_EACCESS) == 0);
    FAILS(fchmodat(AT_FDCWD, "link", 0600, AT_SYMLINK_NOFOLLOW), EOPNOTSUPP);
    FAILS(access("file", 8), EINVAL);
}

// Root may do all of this.
static void permissions(void) {
    int file = open("locked", O_RDWR | O_CREAT, 0);
    assert(write(file, "x", 1) == 1 && ftruncate(file, 0) == 0);
    FAILS(open("locked", O_RDONLY), EACCES);
    FAILS(truncate("locked", 0), EACCES);
    FAILS(chown("locked", 0, -1), EPERM);
    assert(mkdir("folder/inner", 0700) == 0 && chmod("folder", 0500) == 0);
    FAILS(creat("folder/new", 0600), EACCES);
    FAILS(rmdir("folder/inner"), EACCES);
    FAILS(rename("locked", "folder/new"), EACCES);
    assert(chmod("folder", 0600) == 0);
    FAILS(access("folder/inner", F_OK), EACCES);
    FAILS(chdir("folder"), EACCES);
    assert(chmod("folder", 0700) == 0 && unlink("locked") == 0);
}

static void setting_times(void) {
    assert(utimensat(AT_FDCWD, "link", LONG_AGO, 0) == 0 && about("link").st_mtime > 2000);
    struct stat it = about("file");
    assert(it.st_atime == 1000 && it.st_mtime == 2000 && it.st_ctime > 2000);
    struct timespec times[2] = {{0, UTIME_OMIT}, {0, UTIME_NOW}};
    assert(futimens(open("file", O_RDONLY), times) == 0 && about("file").st_atime == 1000);
    assert(about("file").st_mtime > 2000 && about("file").st_mtime <= time(0) + 1);
    assert(utimensat(AT_FDCWD, "link", LONG_AGO, AT_SYMLINK_NOFOLLOW) == 0);
    assert(about("link").st_mtime == 2000);
    times[0].tv_nsec = 1000000000;
    FAILS(utimensat(AT_FDCWD, "file", times, 0), EINVAL);
}

// Whether a file has been modified since the last time that this was asked.
static int was_modified(const char *path) {
    int was = about(path).st_mtime != 2000;
    assert(utimensat(AT_FDCWD, path, LONG_AGO, 0) == 0);
    return was;
}

static void what_modifies(void) {
    int file = creat("timed", 0600);
    assert(was_modified("timed") && was_modified("."));
    assert(write(file, "", 0) == 0 && fchmod(file, 0644) == 0 && !was_modified("timed"));
    assert(write(file, "x", 1) == 1 && was_modified("timed") && !was_modified("."));
    assert(ftruncate(file, 0) == 0 && was_modified("timed"));
    assert(rename("timed", "moved") == 0 && !was_modified("moved") && was_modified("."));
    assert(unlink("moved") == 0 && was_modified("."));
}

static void file_systems(void) {
    struct statvfs here;
    assert(statvfs(".", &here) == 0 && here.f_bavail > 0 && !(here.f_flag & ST_RDONLY));
    assert(pathconf(".", _PC_NAME_MAX) == here.f_namemax);
    struct statfs it;
    assert(fstatfs(open("/proc", O_PATH), &it) == 0 && it.f_type == PROC_SUPER_MAGIC);
    FAILS(statfs("missing", &it), ENOENT);
}

int main(void) {
    kinds();
    statx_agrees_with_stat();
    modes();
    if (geteuid() != 0)
        permissions();
    setting_times();
    what_modifies();
    file_systems();
}
