#include "proxy/lab/job/rewind.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>

#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

int unread_input() {
  int size = 0;
  ioctl(STDIN_FILENO, FIONREAD, &size);
  return size;
}

}  // namespace

Rewind::Rewind() : input_start_(lseek(STDIN_FILENO, 0, SEEK_CUR)) {
  // Counting what waits in a pipe misses what is written and read meanwhile, but the kernel can
  // signal each write. This signal is ignored by default, so a late one does no harm.
  if (input_start_ < 0 && isatty(STDIN_FILENO) == 0) {
    on_input_.emplace(SIGURG, [this] {
      has_more_input_ = true;
      stop_watching_input();
    });
    fcntl(STDIN_FILENO, F_SETOWN, getpid());
    fcntl(STDIN_FILENO, F_SETSIG, SIGURG);
    fcntl(STDIN_FILENO, F_SETFL, fcntl(STDIN_FILENO, F_GETFL) | O_ASYNC);
    unread_ = unread_input();
  }

  struct stat output {};
  struct stat errors {};
  fstat(STDOUT_FILENO, &output);
  fstat(STDERR_FILENO, &errors);
  bool is_the_log = output.st_dev == errors.st_dev && output.st_ino == errors.st_ino;
  if (S_ISREG(output.st_mode) && !is_the_log) output_size_ = output.st_size;
  output_start_ = lseek(STDOUT_FILENO, 0, SEEK_CUR);
}

void Rewind::stop_watching_input() const {
  if (on_input_) fcntl(STDIN_FILENO, F_SETFL, fcntl(STDIN_FILENO, F_GETFL) & ~O_ASYNC);
}

Status Rewind::rewind() const {
  // A `run` inside the job may have taken the signal for itself.
  bool is_watched = fcntl(STDIN_FILENO, F_GETOWN) == getpid();
  if (on_input_ && (has_more_input_ || !is_watched || unread_input() != unread_))
    return error(
        "it may have read from the pipe on its standard input; give it a file, or </dev/null");
  if (input_start_ >= 0) lseek(STDIN_FILENO, input_start_, SEEK_SET);
  if (!output_size_) return {};
  if (ftruncate(STDOUT_FILENO, *output_size_) != 0)
    return system_error(errno).within("its output so far cannot be taken back");
  lseek(STDOUT_FILENO, output_start_, SEEK_SET);
  return {};
}

}  // namespace adbproxy
