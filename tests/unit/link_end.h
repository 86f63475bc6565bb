// One end of link version 2, without a connection.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/bytes.h"
#include "protocol/result.h"
#include "proxy/core/gate/budget.h"
#include "proxy/lab/link/multiplexer.h"
#include "proxy/lab/link/resumable_pipe.h"

namespace adbproxy {

struct LinkEnd {
  explicit LinkEnd(Multiplexer::Role role, size_t memory = size_t{1} << 32)
      : budget(memory), mux(role, pipe.outbox(), budget) {}

  // What a connection would carry next, up to `most` bytes.
  std::string speak(size_t most = SIZE_MAX) {
    std::string bytes;
    for (auto output = pipe.output(); output.size() > 0 && bytes.size() < most;
         output = pipe.output()) {
      size_t size = std::min(output.size(), most - bytes.size());
      bytes += output.head.substr(0, size);
      bytes += output.body.substr(0, size - std::min(size, output.head.size()));
      pipe.note_sent(size);
    }
    return bytes;
  }

  Status hear(std::string_view bytes) {
    while (!bytes.empty()) {
      auto frames = pipe.take(bytes);
      if (!frames) return frames.error();
      if (Status taken = mux.take(*frames); !taken) return taken;
    }
    return {};
  }

  std::string read(MuxStream& stream, size_t most = SIZE_MAX) {
    std::string bytes(std::min(most, stream.unread()), 0);
    mux.receive(stream, bytes);
    return bytes;
  }

  Budget budget;
  ResumablePipe pipe;
  Multiplexer mux;
};

inline std::string link_frame(char kind, uint32_t id, uint32_t number, std::string_view body = {}) {
  return kind + store_le(id) + store_le(number) + std::string(body);
}

inline std::string link_record(const std::string& frames, uint32_t acknowledged = 0) {
  return store_le<uint32_t>(frames.size()) + store_le(acknowledged) + frames;
}

}  // namespace adbproxy
