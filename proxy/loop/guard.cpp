#include "proxy/loop/guard.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>

#include "proxy/loop/system.h"

namespace adbproxy {

int guard_program(char** argv) {
  sigset_t awaited;
  sigset_t usual;
  sigemptyset(&awaited);
  for (int number : {SIGCHLD, SIGTERM}) sigaddset(&awaited, number);
  sigprocmask(SIG_BLOCK, &awaited, &usual);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  prctl(PR_SET_PDEATHSIG, SIGTERM);
  if (parse_number<pid_t>(argv[1]) != getppid()) return 1;  // it has died already
  pid_t program = fork();
  if (program == 0) {
    setsid();  // so that its `kill 0` spares us
    sigprocmask(SIG_SETMASK, &usual, nullptr);
    execvp(argv[2], argv + 2);
  }
  if (program <= 0) {
    std::perror(argv[2]);
    return 127;
  }
  while (sigwaitinfo(&awaited, nullptr) != SIGTERM) {
    int status = 0;
    for (pid_t pid = 0; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
      if (pid == program) return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
    }
  }
  // Those that left its group, as under timeout(1), become our children when their parents die.
  kill(-program, SIGKILL);
  do {
    auto tree = process_tree();
    while (auto child = tree.extract(getpid())) kill(child.mapped(), SIGKILL);
  } while (wait(nullptr) > 0);
  return 128 + SIGKILL;
}

std::multimap<pid_t, pid_t> process_tree() {
  std::multimap<pid_t, pid_t> children;
  std::error_code failure;
  for (std::filesystem::directory_iterator entry("/proc", failure), end; entry != end;
       entry.increment(failure)) {
    auto pid = parse_number<pid_t>(entry->path().filename().string());
    auto stat = pid ? read_file(entry->path() / "stat") : error("no process");
    auto fields = split(stat ? std::string_view(*stat).substr(stat->rfind(')') + 1) : "", ' ');
    if (fields.size() > 1 && fields[0] != "Z")
      children.emplace(parse_number<pid_t>(fields[1]).value_or(0), *pid);
  }
  return children;
}

}  // namespace adbproxy
