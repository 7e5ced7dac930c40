/* Preloaded, this makes a disk as slow as an SD card: 20 ms a sync, and 300 ms for every 50th. */
#include <stdatomic.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int sync_late(long call, int fd) {
    static atomic_uint syncs;
    long ms = atomic_fetch_add(&syncs, 1) % 50 == 49 ? 300 : 20;
    nanosleep(&(struct timespec){.tv_nsec = ms * 1000000}, NULL);
    return syscall(call, fd);
}

int fsync(int fd) { return sync_late(SYS_fsync, fd); }
int fdatasync(int fd) { return sync_late(SYS_fdatasync, fd); }
