// Preloaded into a lab, to slow its disk down and to set its calendar. While a file `slow-disk` is
// in the folder $FAULTS, fsync waits. While `next-day` is there, it is tomorrow.
#include <sys/syscall.h>
#include <unistd.h>

#include <cstdlib>
#include <ctime>
#include <string>

namespace {

bool has_fault(const char* name) {
  const char* folder = std::getenv("FAULTS");
  return folder != nullptr && access((std::string(folder) + '/' + name).c_str(), F_OK) == 0;
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's are reserved
extern "C" int fsync(int fd) {
  while (has_fault("slow-disk")) usleep(10'000);
  return static_cast<int>(syscall(SYS_fsync, fd));
}

extern "C" int clock_gettime(clockid_t clock, timespec* time) noexcept {
  int result = static_cast<int>(syscall(SYS_clock_gettime, clock, time));
  if (clock == CLOCK_REALTIME && has_fault("next-day")) time->tv_sec += 86'400;
  return result;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
