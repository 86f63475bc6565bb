#include "proxy/core/loop/child.h"

#include <fmt/format.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <set>
#include <tuple>

#include "protocol/text.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxOutput = 2048;

// One of the program's outputs. Its end does not matter, since a child of it may keep it.
struct Output {
  Output() {
    std::tie(ours, theirs) = open_pipe();
    auto poll = std::make_unique<uv_poll_t>();
    if (!ours || uv_poll_init(loop(), poll.get(), ours.get()) != 0) return;  // it never blocks now
    reader.reset(poll.release());
    reader->data = this;
    uv_poll_start(reader.get(), UV_READABLE, [](uv_poll_t* ready, int /*status*/, int /*events*/) {
      static_cast<Output*>(ready->data)->drain();
    });
  }
  Output(const Output&) = delete;

  void drain() {
    static std::array<char, 64 << 10> buffer;
    size_t size = std::max<ssize_t>(read(ours.get(), buffer.data(), buffer.size()), 0);
    text.append(buffer.data(), std::min(size, kMaxOutput - text.size()));
  }

  Fd ours;
  Fd theirs;
  Handle<uv_poll_t> reader;  // null after a failure
  std::string text;
};

// For a guard that was killed, and so could not do this itself. Its program is in its session.
void kill_session(pid_t session) {
  std::set<pid_t> killed;
  for (size_t before = SIZE_MAX; killed.size() != before;) {  // they may have forked meanwhile
    before = killed.size();
    auto tree = process_tree();
    std::vector<pid_t> doomed;
    for (auto [parent, pid] : tree) {
      if (getsid(pid) == session) doomed.push_back(pid);
    }
    for (size_t i = 0; i < doomed.size(); i++) {
      while (auto child = tree.extract(doomed[i])) doomed.push_back(child.mapped());
      kill(doomed[i], SIGKILL);
      killed.insert(doomed[i]);
    }
  }
}

// A program under its guard, which ends it with this unless it has exited.
struct Process {
  ~Process() { stop(); }

  Status start(std::vector<std::string> arguments, std::vector<std::string> environment) {
    if (!out.reader || !err.reader) return system_error(EMFILE);
    arguments.insert(arguments.begin(), {std::string(kGuardName), std::to_string(getpid())});
    auto argv = c_strings(arguments);
    auto envp = c_strings(environment);
    std::array<uv_stdio_container_t, 3> stdio{
        {{}, {UV_INHERIT_FD, {.fd = out.theirs.get()}}, {UV_INHERIT_FD, {.fd = err.theirs.get()}}}};
    uv_process_options_t options{};
    options.exit_cb = on_exit;
    options.file = "/proc/self/exe";
    options.args = argv.data();
    options.env = envp.data();
    options.flags = UV_PROCESS_DETACHED;
    options.stdio_count = stdio.size();
    options.stdio = stdio.data();
    handle.reset(new uv_process_t{});
    int code = uv_spawn(loop(), handle.get(), &options);
    handle->data = this;
    running = code == 0;
    return running ? Status{} : system_error(-code);
  }

  Task<> wait(Deadline deadline) {
    if (running) co_await exited.wait(deadline);
  }

  void stop() const {
    if (running) kill(handle->pid, SIGTERM);
  }

  static void on_exit(uv_process_t* ended, int64_t status, int signal) {
    auto* self = static_cast<Process*>(ended->data);
    self->running = false;
    if (status != 0) self->failure = fmt::format("exit status {}", status);
    if (signal != 0) self->failure = fmt::format("signal {}", signal);
    if (signal != 0) kill_session(ended->pid);
    self->out.drain();
    self->err.drain();
    self->exited.notify();
  }

  Output out;
  Output err;
  std::string failure;  // how it ended, unless that was well
  Handle<uv_process_t> handle;
  bool running = false;
  Event exited;
};

}  // namespace

std::vector<char*> c_strings(std::vector<std::string>& strings) {
  std::vector<char*> pointers(strings.size() + 1);
  for (size_t i = 0; i < strings.size(); i++) pointers[i] = strings[i].data();
  return pointers;
}

std::vector<std::string> environment_with(const Variables& variables) {
  std::vector<std::string> environment;
  for (const auto& [name, value] : variables)
    environment.push_back(fmt::format("{}={}", name, value));
  for (char** inherited = environ; *inherited != nullptr; inherited++) {
    if (!variables.contains(std::string(cut(*inherited, '=').first)))
      environment.emplace_back(*inherited);
  }
  return environment;
}

Task<Result<std::string>> run_program(std::string role, std::vector<std::string> arguments,
                                      Variables variables, Duration time) {
  Process process;
  if (auto started = process.start(arguments, environment_with(variables)); !started) {
    co_return error("cannot run the {} {}: {}", role, arguments.front(), started.error().text);
  }
  co_await process.wait(after(time));
  if (process.running) {
    process.stop();
    co_await process.wait(after(1s));
    co_return error("the {} did not finish in {} s", role, time / 1s);
  }
  if (process.failure.empty()) co_return std::string(trim(process.out.text));
  std::string message;
  for (std::string_view line :
       split(process.err.text.empty() ? process.out.text : process.err.text, '\n')) {
    if (!trim(line).empty()) append_item(message, " / ", trim(line));
  }
  co_return error("the {} failed with {}{}{}", role, process.failure, message.empty() ? "" : ": ",
                  printable(message));
}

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
    setpgid(0, 0);  // so that its `kill 0` spares us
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

ProcessState process_state(pid_t pid) {
  auto stat = read_file(fmt::format("/proc/{}/stat", pid));
  if (!stat) return {};
  // The name before these fields may itself hold blanks and brackets.
  auto fields = split(std::string_view(*stat).substr(stat->rfind(')') + 1), ' ');
  if (fields.size() < 2) return {};
  return {parse_number<pid_t>(fields[1]).value_or(0), fields[0] != "Z"};
}

std::multimap<pid_t, pid_t> process_tree() {
  std::multimap<pid_t, pid_t> children;
  std::error_code failure;
  for (std::filesystem::directory_iterator entry("/proc", failure), end; entry != end;
       entry.increment(failure)) {
    auto pid = parse_number<pid_t>(entry->path().filename().string());
    if (!pid) continue;
    if (ProcessState state = process_state(*pid); state.is_alive)
      children.emplace(state.parent, *pid);
  }
  return children;
}

}  // namespace adbproxy
