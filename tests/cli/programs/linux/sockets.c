// Pairs of local sockets.
#include "check.h"
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

static char bytes[40000];
static int near, far;
static volatile sig_atomic_t broken_pipes;

static void count_broken_pipe(int number) { broken_pipes++; }

static void new_pair(int type) {
    int ends[2];
    assert(socketpair(AF_UNIX, type, 0, ends) == 0);
    near = ends[0], far = ends[1];
}

static int events_of(int end) {
    struct pollfd it = {end, POLLIN | POLLOUT | POLLRDHUP};
    assert(poll(&it, 1, 0) >= 0);
    return it.revents;
}

static void streams(void) {
    int count;
    new_pair(SOCK_STREAM);
    FAILS(recv(far, bytes, 1, MSG_DONTWAIT), EAGAIN);
    assert(write(near, "ab", 2) == 2 && send(near, "cd", 2, 0) == 2 && write(far, "e", 1) == 1);
    assert(ioctl(far, FIONREAD, &count) == 0 && count == 4);
    assert(recv(far, bytes, 9, MSG_PEEK) == 4 && read(far, bytes, 3) == 3);
    assert(!memcmp(bytes, "abc", 3) && read(near, bytes, 9) == 1 && bytes[0] == 'e');
    assert(events_of(near) == POLLOUT && events_of(far) == (POLLIN | POLLOUT));
    FAILS(lseek(near, 0, SEEK_SET), ESPIPE);
    FAILS(send(creat("file", 0600), "x", 1, 0), ENOTSOCK);
}

static void packets(void) {
    new_pair(SOCK_SEQPACKET | SOCK_NONBLOCK);
    assert(write(near, "abc", 3) == 3 && send(near, "", 0, 0) == 0 && write(near, "de", 2) == 2);
    assert(recv(far, bytes, 1, MSG_PEEK | MSG_TRUNC) == 3);
    struct msghdr message = {.msg_iov = &(struct iovec){bytes, 2}, .msg_iovlen = 1};
    assert(recvmsg(far, &message, 0) == 2 && message.msg_flags == MSG_TRUNC);
    assert(read(far, bytes, 9) == 0 && read(far, bytes, 9) == 2 && !memcmp(bytes, "de", 2));
    FAILS(read(far, bytes, 9), EAGAIN);
    assert(sendmsg(far, &message, 0) == 2 && close(far) == 0);
    assert(recvmsg(near, &message, 0) == 2 && message.msg_flags == 0 && read(near, bytes, 9) == 0);
}

static void shutting_down(void) {
    new_pair(SOCK_STREAM);
    assert(write(near, "a", 1) == 1 && shutdown(near, SHUT_WR) == 0);
    assert(read(far, bytes, 9) == 1 && read(far, bytes, 9) == 0);
    assert(events_of(far) == (POLLIN | POLLOUT | POLLRDHUP));
    assert(write(far, "b", 1) == 1 && read(near, bytes, 9) == 1);
    signal(SIGPIPE, count_broken_pipe);
    FAILS(send(near, "c", 1, MSG_NOSIGNAL), EPIPE);
    FAILS(write(near, "c", 1), EPIPE);
    assert(broken_pipes == 1 && shutdown(far, SHUT_WR) == 0 && events_of(near) & POLLHUP);
    FAILS(shutdown(near, 3), EINVAL);
}

static void closing_with_unread_bytes(void) {
    new_pair(SOCK_STREAM);
    assert(write(near, "a", 1) == 1 && close(far) == 0 && events_of(near) & POLLERR);
    FAILS(read(near, bytes, 1), ECONNRESET);
    assert(read(near, bytes, 1) == 0 &&
           events_of(near) == (POLLIN | POLLOUT | POLLRDHUP | POLLHUP));
}

// Sends single bytes until there is no room, and says how many.
static int fill(int end) {
    int count = 0;
    while (send(end, "x", 1, MSG_DONTWAIT) == 1)
        count++;
    assert(errno == EAGAIN && events_of(end) == 0);
    return count;
}

static void waiting_for_room_and_for_all(void) {
    new_pair(SOCK_STREAM);
    int queued = fill(far);
    pid_t child = fork();
    if (!child) {
        bytes[35000] = 'm';
        _exit(write(far, bytes, sizeof bytes) != sizeof bytes || write(far, "end", 3) != 3);
    }
    assert(close(far) == 0 && read(near, bytes, queued) == queued);
    assert(recv(near, bytes, sizeof bytes, MSG_WAITALL) == sizeof bytes && bytes[35000] == 'm');
    assert(recv(near, bytes, 9, MSG_WAITALL) == 3 && status_of(child) == 0);
}

static int option_of(int end, int name) {
    int value;
    socklen_t length = sizeof value;
    assert(getsockopt(end, SOL_SOCKET, name, &value, &length) == 0 && length == sizeof value);
    return value;
}

static void describing(void) {
    struct stat it;
    struct sockaddr_un address;
    socklen_t length = sizeof address;
    new_pair(SOCK_SEQPACKET);
    assert(fstat(near, &it) == 0 && S_ISSOCK(it.st_mode));
    assert(getsockname(near, (struct sockaddr *)&address, &length) == 0);
    assert(address.sun_family == AF_UNIX && length == sizeof address.sun_family);
    assert(getpeername(near, (struct sockaddr *)&address, &length) == 0 && length == 2);
    FAILS(getpeername(creat("file", 0600), (struct sockaddr *)&address, &length), ENOTSOCK);
    assert(option_of(near, SO_TYPE) == SOCK_SEQPACKET && option_of(near, SO_DOMAIN) == AF_UNIX);
    assert(option_of(near, SO_ERROR) == 0 && write(near, "a", 1) == 1 && close(far) == 0);
    assert(option_of(near, SO_ERROR) == ECONNRESET && option_of(near, SO_ERROR) == 0);
}

static void nobody_listens(void) {
    int lone = socket(AF_UNIX, SOCK_STREAM, 0);
    struct sockaddr_un missing = {AF_UNIX, "missing"}, file = {AF_UNIX, "file"};
    socklen_t length = sizeof file;
    FAILS(connect(lone, (struct sockaddr *)&missing, length), ENOENT);
    FAILS(connect(lone, (struct sockaddr *)&file, length), ECONNREFUSED);
    FAILS(getpeername(lone, (struct sockaddr *)&file, &length), ENOTCONN);
    FAILS(write(lone, "x", 1), ENOTCONN);
}

int main(void) {
    streams();
    packets();
    shutting_down();
    closing_with_unread_bytes();
    waiting_for_room_and_for_all();
    describing();
    nobody_listens();
}
