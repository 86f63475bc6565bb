// The process's dealings with the system that runs it.
#pragma once

#include <cstddef>
#include <optional>
#include <string_view>

namespace adbproxy {

// Ignores SIGPIPE, and makes sure that no socket can become a standard stream.
void prepare_process();

// For a child that is about to become the user's command: undoes that, and the higher file limit.
void restore_process();
// Leaves no core, which would be ours and not the command's. Gives a shell's status if we live.
int die_of(int signal);

// For the last moments, when our handlers are gone and a signal would spoil the exit status.
void block_signals();

struct Limits {
  size_t connections;
  size_t rules;
  size_t pipes;
  size_t handshakes;
};

// Raises the soft file limit, and shares it out.
Limits derive_limits(std::optional<size_t> max_connections);

// Does nothing unless systemd asked for it.
void notify_systemd(std::string_view state);

}  // namespace adbproxy
