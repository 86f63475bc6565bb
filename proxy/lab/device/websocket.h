// The server's side of RFC 6455, for binary data.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/lab/common/http.h"

namespace adbproxy {

constexpr uint64_t kMaxWebSocketMessage = 16 << 20;

// The 101 response to a valid upgrade request.
Result<std::string> websocket_accept(const HttpRequest& request);

// What goes before a binary message of `size` bytes.
std::string websocket_header(size_t size);

std::string websocket_close(uint16_t code);

// Turns a client's frames into the bytes that they carry, holding none of those itself.
class WebSocketReader {
 public:
  // Unmasks `bytes` in place, and gives the data in them, which now stands at their front. Pongs
  // and the closing frame are appended to `replies`. After `ended()` nothing more is read.
  std::string_view feed(std::span<char> bytes, std::string& replies);

  // Set once the connection is over. Its kind is `closed` after an orderly close.
  const std::optional<Error>& ended() const { return ended_; }

 private:
  bool in_frame() const;
  void start_frame(std::string& replies);
  void finish_frame(std::string& replies);
  void unmask(const char* from, char* to, size_t size);
  void fail(uint16_t code, std::string_view why, std::string& replies);

  std::string header_;
  std::string control_;  // the payload of a ping or a close
  bool in_message_ = false;
  uint8_t opcode_ = 0;
  uint64_t size_ = 0;
  uint64_t position_ = 0;
  uint64_t message_size_ = 0;
  std::optional<Error> ended_;
};

}  // namespace adbproxy
