#include "proxy/lab/job/witness.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstring>
#include <string_view>
#include <utility>

namespace adbproxy {
namespace {

// timeout(1) signals us and then the group, and systemd each process in turn. Signals that are this
// close together count as one.
constexpr timespec kMoment = {0, 100'000'000};

// What `pkill adbproxy` sent to both of us would pass for the group's, and never reach the command.
void take_another_name(size_t room) {
  constexpr std::string_view kName = "signal-witness";
  prctl(PR_SET_NAME, kName.data());
  prctl(PR_SET_DUMPABLE, 0);  // pidof goes by the program's file too
  std::memset(program_invocation_name, 0, room);
  if (room > kName.size()) std::ranges::copy(kName, program_invocation_name);
}

// Its signals stay blocked, and so are pending until we are asked about them.
[[noreturn]] void serve_requests(pid_t command) {
  pollfd requests{STDIN_FILENO, POLLIN, 0};
  char last_seen = 0;
  for (char number = 0; read(STDIN_FILENO, &number, 1) == 1;) {
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, number);
    if (number != last_seen) {
      bool is_seen = sigtimedwait(&only, nullptr, &kMoment) == number;
      if (!is_seen || getpgid(command) != getpgrp()) kill(command, number);
      last_seen = is_seen ? number : '\0';
    } else {
      constexpr timespec kNow{};
      sigtimedwait(&only, nullptr, &kNow);
    }
    if (ppoll(&requests, 1, &kMoment, nullptr) == 0) last_seen = 0;
  }
  _exit(0);
}

}  // namespace

Witness::Witness(pid_t command) : command_(command) {
  auto arguments = read_file("/proc/self/cmdline");
  auto [theirs, ours] = open_pipe();
  if (ours) pid_ = fork();
  if (pid_ == 0) {
    take_another_name(arguments ? arguments->size() : 0);
    dup2(theirs.get(), STDIN_FILENO);
    closefrom(STDOUT_FILENO);
    serve_requests(command);
  }
  requests_ = std::move(ours);
  fcntl(requests_.get(), F_SETFL, O_NONBLOCK);
}

// Without a witness, twice is better than never.
void Witness::pass_on(int signal) const {
  char number = static_cast<char>(signal);
  if (write(requests_.get(), &number, 1) != 1) kill(command_, signal);
}

}  // namespace adbproxy
