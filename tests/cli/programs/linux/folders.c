// Paths, and the calls that add, move, remove and list names.
#include "check.h"
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static void touch(const char *path) { assert(close(creat(path, 0600)) == 0); }

static struct stat about(const char *path) {
    struct stat it;
    assert(lstat(path, &it) == 0);
    return it;
}

static void making_and_removing(void) {
    assert(mkdir("made/", 0700) == 0);
    touch("made/file");
    FAILS(mkdir("made", 0700), EEXIST);
    FAILS(mkdir("made/file", 0700), EEXIST);
    FAILS(mkdir("made/file/inner", 0700), ENOTDIR);
    FAILS(mkdir("missing/inner", 0700), ENOENT);
    FAILS(rmdir("made"), ENOTEMPTY);
    FAILS(rmdir("made/."), EINVAL);
    FAILS(rmdir("made/file"), ENOTDIR);
    FAILS(unlink("made"), EISDIR);
    FAILS(unlink("made/file/"), ENOTDIR);
    assert(unlink("./made//../made/file") == 0 && unlinkat(AT_FDCWD, "made", AT_REMOVEDIR) == 0);
    FAILS(rmdir("made"), ENOENT);
}

static void odd_paths(void) {
    char path[PATH_MAX + 1] = "";
    FAILS(access(path, F_OK), ENOENT);
    FAILS(access(memset(path, 'a', NAME_MAX), F_OK), ENOENT);
    FAILS(access(memset(path, 'a', NAME_MAX + 1), F_OK), ENAMETOOLONG);
    assert(access(memset(path, '/', PATH_MAX - 1), F_OK) == 0);
    FAILS(access(memset(path, '/', PATH_MAX), F_OK), ENAMETOOLONG);
    assert(about("/..").st_ino == about("/").st_ino);
    FAILS(openat(-1, "name", O_RDONLY), EBADF);
    FAILS(openat(creat("plain", 0600), "name", O_RDONLY), ENOTDIR);
    assert(openat(-1, "/", O_RDONLY) >= 0);
}

static void hard_links(void) {
    int file = creat("first", 0600);
    assert(link("first", "second") == 0 && about("first").st_nlink == 2);
    assert(write(file, "abc", 3) == 3 && about("second").st_size == 3);
    FAILS(link("first", "second"), EEXIST);
    FAILS(link(".", "third"), EPERM);
    FAILS(link("/dev/null", "third"), EXDEV);
    assert(rename("first", "second") == 0 && about("first").st_nlink == 2);
    assert(unlink("first") == 0 && unlink("second") == 0 && write(file, "d", 1) == 1);
    struct stat it;
    assert(fstat(file, &it) == 0 && it.st_nlink == 0 && it.st_size == 4);
}

static void symbolic_links(void) {
    char text[16];
    assert(symlink("target", "link") == 0 && about("link").st_size == 6);
    assert(readlink("link", text, 16) == 6 && !memcmp(text, "target", 6));
    assert(readlink("link", text, 2) == 2);
    FAILS(access("link", F_OK), ENOENT);
    FAILS(mkdir("link", 0700), EEXIST);
    FAILS(open("link", O_WRONLY | O_CREAT | O_EXCL, 0600), EEXIST);
    touch("link");
    FAILS(readlink("target", text, 16), EINVAL);
    FAILS(open("link", O_RDONLY | O_NOFOLLOW), ELOOP);
    assert(link("link", "same") == 0 && S_ISLNK(about("same").st_mode));
    assert(linkat(AT_FDCWD, "link", AT_FDCWD, "followed", AT_SYMLINK_FOLLOW) == 0);
    assert(unlink("link") == 0 && about("target").st_nlink == 2);
    assert(symlink("ring", "ring") == 0);
    FAILS(open("ring", O_RDONLY), ELOOP);
    FAILS(symlink("", "empty"), ENOENT);
}

static void links_to_folders(void) {
    assert(mkdir("outer", 0700) == 0 && mkdir("outer/inner", 0700) == 0);
    assert(symlink("outer/inner", "short") == 0 && symlink("inner", "outer/near") == 0);
    assert(about("short/..").st_ino == about("outer").st_ino);
    assert(about("outer/near/").st_ino == about("outer/inner").st_ino);
    FAILS(rmdir("short"), ENOTDIR);
    FAILS(unlink("short/"), ENOTDIR);
}

static void renaming(void) {
    assert(mkdir("full", 0700) == 0 && mkdir("full/sub", 0700) == 0 && mkdir("bare", 0700) == 0);
    touch("old");
    touch("new");
    ino_t moved = about("old").st_ino;
    FAILS(rename("old", "bare"), EISDIR);
    FAILS(rename("old", "other/"), ENOTDIR);
    FAILS(rename("bare", "old"), ENOTDIR);
    FAILS(rename("bare", "full"), ENOTEMPTY);
    FAILS(rename("full", "full/sub/in"), EINVAL);
    FAILS(rename("full/.", "other"), EBUSY);
    FAILS(rename("old", "/proc/old"), EXDEV);
    FAILS(renameat2(AT_FDCWD, "old", AT_FDCWD, "new", RENAME_NOREPLACE), EEXIST);
    assert(rename("old", "new") == 0 && about("new").st_ino == moved);
    FAILS(rename("old", "new"), ENOENT);
    FAILS(renameat2(AT_FDCWD, "new", AT_FDCWD, "old", RENAME_EXCHANGE), ENOENT);
    assert(renameat2(AT_FDCWD, "new", AT_FDCWD, "full/sub", RENAME_EXCHANGE) == 0);
    assert(about("full/sub").st_ino == moved && about("new/..").st_ino == about(".").st_ino);
    assert(rename("full", "bare") == 0 && about("bare/sub").st_ino == moved);
}

static void working_folder(void) {
    char path[PATH_MAX];
    int start = open(".", O_PATH);
    assert(mkdir("here", 0700) == 0 && chdir("here") == 0);
    assert(renameat(start, "here", start, "there") == 0);
    assert(!strcmp(strrchr(getcwd(path, sizeof path), '/'), "/there"));
    assert(!getcwd(path, 2) && errno == ERANGE);
    assert(rmdir("../there") == 0 && !getcwd(path, sizeof path) && errno == ENOENT);
    FAILS(creat("file", 0600), ENOENT);
    assert(fchdir(start) == 0);
    FAILS(chdir("/dev/null"), ENOTDIR);
}

static int count_entries(DIR *folder) {
    int count = 0;
    while (readdir(folder))
        count++;
    return count;
}

static void listing(void) {
    assert(mkdir("listed", 0700) == 0 && mkdir("listed/a", 0700) == 0);
    assert(symlink("a", "listed/b") == 0 && mkfifo("listed/c", 0600) == 0);
    struct dirent **entries;
    assert(scandir("listed", &entries, 0, alphasort) == 5 && !strcmp(entries[1]->d_name, ".."));
    assert(entries[2]->d_type == DT_DIR && entries[3]->d_type == DT_LNK);
    assert(entries[4]->d_type == DT_FIFO && entries[4]->d_ino == about("listed/c").st_ino);
    DIR *folder = opendir("listed");
    assert(readdir(folder) && readdir(folder));
    long place = telldir(folder);
    assert(count_entries(folder) == 3);
    seekdir(folder, place);
    assert(count_entries(folder) == 3);
    touch("listed/d");
    rewinddir(folder);
    assert(count_entries(folder) == 6);
}

static void removing_while_listing(void) {
    assert(mkdir("many", 0700) == 0);
    int folder = open("many", O_RDONLY);
    for (char name[] = "a"; *name <= 'z'; ++*name)
        assert(mknodat(folder, name, S_IFREG | 0600, 0) == 0);
    // Each read has room for one entry.
    struct dirent64 entry;
    FAILS(getdents64(folder, &entry, 8), EINVAL);
    while (getdents64(folder, &entry, 32) > 0)
        assert(entry.d_name[0] == '.' || unlinkat(folder, entry.d_name, 0) == 0);
    assert(rmdir("many") == 0);
}

static void naming_a_temporary_file(void) {
    int file = open(".", O_TMPFILE | O_WRONLY, 0600);
    if (file < 0 && errno == EOPNOTSUPP)
        return;
    char path[32];
    sprintf(path, "/proc/self/fd/%d", file);
    assert(write(file, "abc", 3) == 3);
    assert(linkat(AT_FDCWD, path, AT_FDCWD, "named", AT_SYMLINK_FOLLOW) == 0);
    assert(about("named").st_size == 3 && about("named").st_nlink == 1);
    FAILS(open(".", O_TMPFILE | O_RDONLY, 0600), EINVAL);
}

int main(void) {
    making_and_removing();
    odd_paths();
    hard_links();
    symbolic_links();
    links_to_folders();
    renaming();
    working_folder();
    listing();
    removing_while_listing();
    naming_a_temporary_file();
}
