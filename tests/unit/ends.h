// Sockets that a test works by hand, while it turns the loop.
#pragma once

#include <doctest/doctest.h>

#include <array>
#include <functional>
#include <string>
#include <string_view>
#include <utility>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/core/net/socket.h"

namespace adbproxy {

inline void run_until(const std::function<bool()>& condition) {
  for (Deadline deadline = after(60s); !condition(); uv_run(loop(), UV_RUN_NOWAIT)) {
    if (passed(deadline)) FAIL("the condition never held");
  }
}

// The far end of a socket.
struct End {
  BufferedStream connect() {
    Socket near;
    auto listener = Listener::open(Address(Ip::loopback4(), 0),
                                   [&](Socket accepted, const Ip&) { near = std::move(accepted); });
    socket = std::move(*Socket::dial((*listener)->address()));
    socket.take_reset_for(Socket::Reset::cut);
    run_until([&] { return static_cast<bool>(near); });
    return BufferedStream(std::move(near));
  }
  void write() { unsent.remove_prefix(socket.send(unsent).size); }
  void read() {
    static std::array<char, 1 << 16> chunk;
    Io io = socket.receive(chunk);
    received.append(chunk.data(), io.size);
    if (!ended) was_cut = io.is_cut();
    ended = io.ended();
  }
  void read_to_end() {
    run_until([&] { return read(), ended; });
  }
  // Writes until the relay has stopped taking bytes.
  void stuff() {
    for (int idle = 0; idle < 200 && !unsent.empty(); uv_run(loop(), UV_RUN_NOWAIT)) {
      size_t before = unsent.size();
      write();
      idle = unsent.size() == before ? idle + 1 : 0;
    }
  }

  Socket socket;
  std::string_view unsent;
  std::string received;
  bool ended = false;
  bool was_cut = false;
};

}  // namespace adbproxy
