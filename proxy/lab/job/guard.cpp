#include "proxy/lab/job/guard.h"

#include <poll.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <csignal>
#include <cstring>
#include <string>
#include <tuple>

#include "proxy/lab/job/redirect.h"

namespace adbproxy {
namespace {

using GuardClock = std::chrono::steady_clock;

// timeout(1) signals `run` and then the group, and systemd each process in turn. Signals that are
// this close together count as one.
constexpr std::chrono::milliseconds kMoment{100};

sigset_t set_of(int signal) {
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, signal);
  return only;
}

// Readable while that signal is pending.
Fd watch_for(int signal) {
  sigset_t only = set_of(signal);
  return Fd(signalfd(-1, &only, 0));
}

bool take_pending(int signal) {
  sigset_t only = set_of(signal);
  timespec now{};
  return sigtimedwait(&only, nullptr, &now) == signal;
}

// What `pkill adbproxy` sent to both `run` and the guard would pass for the group's signal, and
// never reach the command. So the name replaces the arguments too.
void take_name(const std::string& name) {
  prctl(PR_SET_NAME, name.c_str());
  auto arguments = read_file("/proc/self/cmdline");
  size_t room = arguments ? arguments->size() : 0;
  std::memset(program_invocation_name, 0, room);
  if (room > name.size()) std::ranges::copy(name, program_invocation_name);
}

// The guard's own side. All its signals stay blocked, and so are pending until it asks.
class GuardProcess {
 public:
  GuardProcess(pid_t run, int channel, uint16_t port, const std::function<int()>& command)
      : run_(run) {
    take_name(guard_name(port));
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    std::signal(SIGCHLD, SIG_DFL);
    Fd filter = port == kAdbPort ? Fd() : install_connect_filter();
    sigset_t early;
    sigpending(&early);
    command_ = fork();
    if (command_ == 0) {
      prctl(PR_SET_PDEATHSIG, SIGTERM);
      _exit(command());
    }
    if (command_ < 0) _exit(126);
    // The command was not there to get these.
    for (int number = 1; number < SIGRTMIN; number++) {
      if (sigismember(&early, number) == 1) take_pending(number);
    }
    prctl(PR_SET_DUMPABLE, 0);  // pidof goes by the program's file too

    // The guard may stay for long, and must keep no pipe, socket or folder of `run`'s in use.
    dup2(channel, kChannel);
    if (filter) filter_ = Fd(dup2(filter.get(), kChannel + 1));
    filter = {};
    closefrom(kChannel + (filter_ ? 2 : 1));
    std::ignore = chdir("/");
    child_ended_ = watch_for(SIGCHLD);
  }

  [[noreturn]] void serve() {
    pass_signals_on();
    prctl(PR_SET_NAME, guard_name(0).c_str());
    if (command_ > 0) kill(command_, SIGTERM);  // its devices have gone with `run`
    setsid();
    for (;;) serve_until(-1);
  }

 private:
  static constexpr int kChannel = 0;

  // Until `run` has gone.
  void pass_signals_on() {
    char last_seen = 0;
    for (char number = 0; serve_until(kChannel) && read(kChannel, &number, 1) == 1;) {
      if (number != last_seen) serve_until(watch_for(number).get(), GuardClock::now() + kMoment);
      bool is_seen = take_pending(number);
      if (number != last_seen) {
        if (command_ > 0 && (!is_seen || getpgid(command_) != getpgrp())) kill(command_, number);
        last_seen = is_seen ? number : '\0';
      }
      if (!serve_until(kChannel, GuardClock::now() + kMoment)) last_seen = 0;
    }
  }

  // Answers the job's calls and reaps its processes, until `fd` is readable. False at the deadline.
  bool serve_until(int fd, std::optional<GuardClock::time_point> deadline = {}) {
    for (;;) {
      std::array<pollfd, 3> waits{
          {{filter_.get(), POLLIN, 0}, {child_ended_.get(), POLLIN, 0}, {fd, POLLIN, 0}}};
      int timeout = -1;
      if (deadline) {
        auto left = std::chrono::ceil<std::chrono::milliseconds>(*deadline - GuardClock::now());
        timeout = std::max(static_cast<int>(left.count()), 0);
      }
      poll(waits.data(), waits.size(), timeout);
      if (waits[0].revents != 0 && !answer_connect(filter_.get())) filter_ = {};
      if (waits[1].revents != 0) reap();
      if (waits[2].revents != 0) return true;
      if (timeout == 0) return false;
    }
  }

  void reap() {
    take_pending(SIGCHLD);
    int status = 0;
    pid_t pid = 0;
    while ((pid = waitpid(-1, &status, WNOHANG)) > 0) {
      if (pid != command_) continue;
      command_ = -1;
      setsid();  // a runner's last SIGKILL to the group spares daemons, and so must spare us
      send(kChannel, &status, sizeof status, MSG_NOSIGNAL);
    }
    if (pid < 0) _exit(0);
    if (getppid() == run_) kill(run_, SIGCHLD);
  }

  pid_t run_;
  pid_t command_ = -1;
  Fd filter_;
  Fd child_ended_;
};

}  // namespace

JobGuard::JobGuard(uint16_t port, const std::function<int()>& command) {
  std::array ends{-1, -1};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) return;
  channel_ = Fd(ends[0]);
  Fd theirs(ends[1]);
  sigset_t all;
  sigset_t usual;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &usual);
  pid_t run = getpid();
  pid_ = fork();
  if (pid_ == 0) GuardProcess(run, theirs.get(), port, command).serve();
  sigprocmask(SIG_SETMASK, &usual, nullptr);
}

bool JobGuard::can_redirect(uint16_t port) {
  JobGuard trial(port, [port] { return is_redirected_to(port) ? 0 : 1; });
  while (trial.pid() > 0 && waitpid(trial.pid(), nullptr, 0) < 0 && errno == EINTR) {
  }
  return trial.take_status() == 0;
}

void JobGuard::pass_on(int signal) const {
  char number = static_cast<char>(signal);
  send(channel_.get(), &number, 1, MSG_DONTWAIT | MSG_NOSIGNAL);
}

std::optional<int> JobGuard::take_status() const {
  int status = 0;
  if (recv(channel_.get(), &status, sizeof status, MSG_DONTWAIT) <= 0) return std::nullopt;
  return status;
}

}  // namespace adbproxy
