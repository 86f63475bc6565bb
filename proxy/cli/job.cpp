#include "proxy/cli/job.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include <csignal>
#include <cstring>
#include <filesystem>

#include "protocol/escape.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

constexpr Duration kEndTime = 10s;
constexpr std::array kPassedSignals = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};

sighandler_t inherited_on_sigpipe;
rlimit inherited_files;
volatile sig_atomic_t running_job = 0;

// The terminal's signals reach the whole group, and must not come twice. Its hang-up reaches only
// the session's leader, which we may be.
void pass_signal(int number, siginfo_t* info, void* /*context*/) {
  int saved = errno;
  if (running_job > 0 && (info->si_code != SI_KERNEL || number == SIGHUP))
    kill(running_job, number);
  errno = saved;
}

// Those that are still alive. Orphans are among them, since we adopt those.
std::vector<pid_t> descendants() {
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
  std::vector<pid_t> found = {getpid()};
  for (size_t i = 0; i < found.size(); i++) {
    while (auto child = children.extract(found[i])) found.push_back(child.mapped());
  }
  found.erase(found.begin());
  return found;
}

}  // namespace

void prepare_process() {
  inherited_on_sigpipe = std::signal(SIGPIPE, SIG_IGN);
  getrlimit(RLIMIT_NOFILE, &inherited_files);
  for (int fd = 0; fd <= 2; fd++) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

// libuv would reset the signals that we inherited as ignored, and knows no PDEATHSIG, so this
// forks.
Job::Job(std::vector<std::string> command, const Variables& variables)
    : on_child_(SIGCHLD, [this] { reap(); }) {
  std::vector<std::string> environment = environment_with(variables);
  auto argv = c_strings(command);
  auto envp = c_strings(environment);
  std::string complaint = fmt::format("adbproxy: cannot run {}: ", printable(command.front()));
  sigset_t all;
  sigset_t usual;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, &usual);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  pid_ = fork();
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGTERM);  // its devices go with us
    std::signal(SIGPIPE, inherited_on_sigpipe);
    setrlimit(RLIMIT_NOFILE, &inherited_files);
    sigprocmask(SIG_SETMASK, &usual, nullptr);
    execvpe(argv[0], argv.data(), envp.data());
  }
  if (pid_ <= 0) {
    status_ = errno == ENOENT ? 127 : 126;
    dprintf(STDERR_FILENO, "%s%s\n", complaint.c_str(), std::strerror(errno));
    if (pid_ == 0) _exit(*status_);
  }
  running_job = pid_;
  struct sigaction passing {};
  passing.sa_sigaction = pass_signal;
  passing.sa_flags = SA_SIGINFO | SA_RESTART;
  for (int number : kPassedSignals) sigaction(number, &passing, nullptr);
  std::signal(SIGTTOU, SIG_IGN);  // a shell takes the terminal, and we may still have to speak
  sigprocmask(SIG_SETMASK, &usual, nullptr);
}

// All our children are the job's, since `run` takes no hook.
void Job::reap() {
  int status = 0;
  for (pid_t pid = 0; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
    if (pid != pid_) continue;
    running_job = 0;
    status_ = WIFSIGNALED(status) ? -WTERMSIG(status) : WEXITSTATUS(status);
    exited_.notify();
  }
}

Task<int> Job::wait() {
  while (!status_) co_await exited_.wait();
  co_return *status_;
}

Task<> Job::end(int signal) {
  for (int number : {signal, SIGKILL}) {
    for (pid_t pid : descendants()) kill(pid, number);
    for (Deadline deadline = after(kEndTime); !descendants().empty() && !passed(deadline);)
      co_await sleep_for(50ms);
  }
}

}  // namespace adbproxy
