/* Preloaded, this gives one process a bad disk for the files whose names contain ".h5".
   It stands below MPI, so the library's own handling of a failure is tested too. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/uio.h>
#include <unistd.h>

/* Tests set these through ctypes. */
long room = -1;  /* bytes that may still be written; negative for no limit */
long late = 0;   /* Writes beyond that are dropped, and only fsync tells, as on NFS. */
long no_locks = 0;
static int dropped;

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int ours(int fd) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && strstr(path, ".h5");
}

static int fail(int code) {
    errno = code;
    return -1;
}

ssize_t pwrite(int fd, const void *data, size_t count, off_t offset) {
    if (room >= 0 && ours(fd)) {
        if (late && count > (size_t)room) {
            room = 0, dropped = 1;
            return count;
        }
        if (!room) return fail(EDQUOT);
        if (count > (size_t)room) count = room;
        room -= count;
    }
    return REAL(pwrite)(fd, data, count, offset);
}

ssize_t pwrite64(int fd, const void *data, size_t count, off64_t offset) {
    return pwrite(fd, data, count, offset);
}

/* Open MPI seeks, and then writes with this. */
ssize_t writev(int fd, const struct iovec *parts, int count) {
    if (room < 0 || !ours(fd)) return REAL(writev)(fd, parts, count);
    ssize_t total = 0;
    for (int i = 0; i < count; i++) {
        ssize_t done = pwrite(fd, parts[i].iov_base, parts[i].iov_len, lseek(fd, 0, SEEK_CUR));
        if (done < 0) return total ? total : -1;
        lseek(fd, done, SEEK_CUR);
        total += done;
    }
    return total;
}

int fsync(int fd) {
    if (room < 0) dropped = 0;
    return dropped && ours(fd) ? fail(EDQUOT) : REAL(fsync)(fd);
}

int fcntl(int fd, int command, ...) {
    va_list rest;
    va_start(rest, command);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    int locking = command == F_GETLK || command == F_SETLK || command == F_SETLKW;
    return no_locks && locking && ours(fd) ? fail(ENOSYS) : REAL(fcntl)(fd, command, argument);
}

int fcntl64(int fd, int command, ...) __attribute__((alias("fcntl")));

int lockf64(int fd, int command, off64_t length) {
    return no_locks && ours(fd) ? fail(ENOSYS) : REAL(lockf64)(fd, command, length);
}

int flock(int fd, int operation) {
    return no_locks && ours(fd) ? fail(ENOSYS) : REAL(flock)(fd, operation);
}
