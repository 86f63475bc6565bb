// Prints the devices at 127.0.0.1:5037. It has no C library, and its address is read-only. Built for
// i386, it dials by socketcall(2).
static const unsigned char address[16] = {2, 0, 5037 >> 8, 5037 & 255, 127, 0, 0, 1};

static long call(long number, long a, long b, long c) {
#ifdef __i386__
  __asm__ volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c) : "memory");
#else
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c) : "rcx", "r11", "memory");
#endif
  return number;
}

void _start(void) {
#ifdef __i386__
  enum { kRead = 3, kWrite = 4, kExit = 1 };
  long fd = call(359, 2, 1, 0);
  long arguments[] = {fd, (long)address, sizeof address};
  call(102, 3, (long)arguments, 0);
#else
  enum { kRead = 0, kWrite = 1, kExit = 60 };
  long fd = call(41, 2, 1, 0);
  call(42, fd, (long)address, sizeof address);
#endif
  static char reply[256];
  call(kWrite, fd, (long)"000chost:devices", 16);
  for (long size; (size = call(kRead, fd, (long)reply, sizeof reply)) > 0;)
    call(kWrite, 1, (long)reply, size);
  call(kExit, 0, 0, 0);
}
