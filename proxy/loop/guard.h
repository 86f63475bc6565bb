// Nobody is left to end a helper program when we are killed. So a second process of ours stands
// between us and each, and does nothing else.
#pragma once

#include <sys/types.h>

#include <map>
#include <string_view>

namespace adbproxy {

// Its argv[0]. Without "adbproxy" in it, the guard survives a kill of all that bears our name.
constexpr std::string_view kGuardName = "program-guard";

// The guard's main(). Its arguments are our pid and the command, and it gives the command's status
// as a shell would. At SIGTERM or our death it kills all that the command started.
int guard_program(char** argv);

// All living processes, by their parents.
std::multimap<pid_t, pid_t> process_tree();

}  // namespace adbproxy
