// At a disconnect, Debian's adbd signals its worker until pthread_kill gives ESRCH. Only the old
// version of that function does so for a thread that has ended.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>

int pthread_kill(pthread_t thread, int signal) {
  int (*old)(pthread_t, int) = dlvsym(RTLD_NEXT, "pthread_kill", "GLIBC_2.2.5");
  return old(thread, signal);
}
