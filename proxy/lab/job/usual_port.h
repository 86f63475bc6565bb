// Port 5037, where tools look for adb that know no other port.
//
// All jobs of a user share its listening sockets, so the port stays open whichever of them ends, is
// killed or is suspended. The one that accepts a connection looks up which `run` the caller
// descends from, and hands the connection to that one.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"
#include "proxy/lab/job/neighbours.h"

namespace adbproxy {

class UsualPort {
 public:
  // `serve` gets the connections of this job's processes.
  explicit UsualPort(Listener::OnAccept serve) : serve_(std::move(serve)) {}

  // Takes the port, or a share in it, unless we have that. The Error says what to do.
  Task<Status> open();
  bool is_open() const { return !listeners_.empty(); }
  // Passes on what we have accepted for others, and leaves the port to them.
  Task<> close();

 private:
  bool take();
  void hear(Neighbours::Message message);
  void set_listeners(std::vector<Fd> listeners);
  Task<> accept_all();
  Task<> route(Fd client);
  void serve(Fd client);
  Task<> answer_stranger(BufferedStream stranger, uid_t user);

  Listener::OnAccept serve_;
  Neighbours neighbours_;
  std::vector<Fd> listeners_;
  // An epoll set of the listeners. The loop's own would go on reporting one that we have closed,
  // for as long as a neighbour has it.
  Socket arrivals_;
  size_t answers_ = 0;  // to our request for listeners
  Event answered_;
  size_t strangers_ = 0;
  bool is_routing_ = false;
  bool is_closed_ = false;
  TaskSet tasks_;
  Task<> accepting_;
};

}  // namespace adbproxy
