// Runs a helper program, without a shell.
#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"

namespace adbproxy {

using Variables = std::map<std::string, std::string>;

// Our own environment with `variables` set in it.
std::vector<std::string> environment_with(const Variables& variables);
// For exec. They point into `strings`.
std::vector<char*> c_strings(std::vector<std::string>& strings);

// Gives what the program printed, or an Error with its message, in which it is called `role`.
// It and all that it started are killed when its time is up, when the task is cancelled, and when
// we or its guard die. What it leaves running when it exits by itself, such as an emulator, stays.
Task<Result<std::string>> run_program(std::string role, std::vector<std::string> arguments,
                                      Variables variables, Duration time);

// Nobody is left to end a program when we are killed, so a second process of ours stands between us
// and each. This is its argv[0]. Without "adbproxy" in it, the guard survives a kill of all that
// bears our name.
constexpr std::string_view kGuardName = "program-guard";

// The guard's main(). Its arguments are our pid and the command, and it gives the command's status
// as a shell would. At SIGTERM or our death it kills all that the command started.
int guard_program(char** argv);

struct ProcessState {
  pid_t parent = 0;  // 0 if there is none, or no such process
  bool is_alive = false;
};
ProcessState process_state(pid_t pid);

// All living processes, by their parents.
std::multimap<pid_t, pid_t> process_tree();

}  // namespace adbproxy
