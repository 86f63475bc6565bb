// How the `run`s on one host hand descriptors to each other. Each listens on an abstract socket
// that is named for its user, its namespace of processes and its pid. Neighbours are those that
// share the first two, and so can see each other's processes.
#pragma once

#include <sys/types.h>

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"

namespace adbproxy {

class Neighbours {
 public:
  // Other versions of `run` may get these, so the letters stay.
  enum class Subject : char {
    client = 'c',     // a connection from one of the receiver's processes
    request = 'r',    // for `listeners`
    listeners = 'l',  // of port 5037, or none if the sender has none
  };
  struct Message {
    pid_t sender;
    Subject subject;
    std::vector<Fd> descriptors;
  };
  enum class Outcome { sent, no_such_neighbour, failed };

  // Lets the others find us.
  Status join(std::function<void(Message)> on_message);
  // It takes two descriptors at most, and does not wait.
  Outcome send(pid_t neighbour, Subject subject, std::span<const Fd> descriptors = {}) const;
  // Gives how many it reached.
  size_t send_to_all(Subject subject, std::span<const Fd> descriptors = {}) const;
  // Whether that user has a job that is no neighbour of ours.
  bool has_hidden_job(uid_t user) const;

 private:
  Task<> receive(Socket socket);

  std::string prefix_;  // of our name and our neighbours'
  std::function<void(Message)> on_message_;
  std::unique_ptr<Listener> listener_;
  TaskSet tasks_;
};

}  // namespace adbproxy
