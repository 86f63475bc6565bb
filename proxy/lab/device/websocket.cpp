#include "proxy/lab/device/websocket.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>

#include "protocol/bytes.h"
#include "protocol/text.h"
#include "proxy/lab/common/digest.h"

namespace adbproxy {
namespace {

enum Opcode : uint8_t { kContinue = 0, kText = 1, kBinary = 2, kClose = 8, kPing = 9, kPong = 10 };
constexpr uint16_t kProtocolError = 1002;
constexpr uint16_t kUnsupportedData = 1003;
constexpr uint16_t kTooBig = 1009;

std::string big_endian(uint64_t value, int size) {
  std::string bytes = store_le(value);
  return {bytes.rend() - size, bytes.rend()};
}

uint64_t big_endian(std::string_view bytes) {
  uint64_t value = 0;
  for (unsigned char byte : bytes) value = value << 8 | byte;
  return value;
}

std::string frame_header(Opcode opcode, size_t size) {
  std::string first = big_endian(0x80 | opcode, 1);
  if (size < 126) return first + big_endian(size, 1);
  if (size <= 0xffff) return first + '\x7e' + big_endian(size, 2);
  return first + '\x7f' + big_endian(size, 8);
}

bool is_close_code(uint64_t code) {
  return (code >= 1000 && code <= 1014 && (code < 1004 || code > 1006)) ||
         (code >= 3000 && code < 5000);
}

}  // namespace

Result<std::string> websocket_accept(const HttpRequest& request) {
  if (request.method != "GET" || !list_has(lowercase(request.header("upgrade")), "websocket") ||
      !list_has(lowercase(request.header("connection")), "upgrade")) {
    return error("this is a device port: use `adb connect` or a WebSocket");
  }
  if (request.header("sec-websocket-version") != "13") return error("WebSocket version must be 13");
  std::string key(request.header("sec-websocket-key"));
  if (from_base64(key).value_or("").size() != 16) return error("bad Sec-WebSocket-Key");
  bool binary = list_has(request.header("sec-websocket-protocol"), "binary");
  return fmt::format(
      "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
      "Sec-WebSocket-Accept: {}\r\n{}\r\n",
      to_base64(sha1(key + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11")),
      binary ? "Sec-WebSocket-Protocol: binary\r\n" : "");
}

std::string websocket_header(size_t size) { return frame_header(kBinary, size); }

std::string websocket_close(uint16_t code) { return frame_header(kClose, 2) + big_endian(code, 2); }

std::string_view WebSocketReader::feed(std::span<char> bytes, std::string& replies) {
  size_t kept = 0;
  for (size_t at = 0; at < bytes.size() && !ended_;) {
    if (in_frame()) {
      size_t size = std::min<uint64_t>(bytes.size() - at, size_ - position_);
      unmask(&bytes[at], &bytes[kept], size);
      if (opcode_ < kClose) {
        kept += size;
      } else {
        control_.append(&bytes[kept], size);
      }
      at += size;
    } else {
      header_ += bytes[at++];
      if (in_frame()) start_frame(replies);
    }
    if (in_frame() && position_ == size_ && !ended_) finish_frame(replies);
  }
  return {bytes.data(), kept};
}

// Whether the header is whole. Without a mask it ends early, and is refused.
bool WebSocketReader::in_frame() const {
  if (header_.size() < 2 || (header_[1] & 0x80) == 0) return header_.size() == 2;
  int size = header_[1] & 0x7f;
  return header_.size() == (size == 127 ? 14 : size == 126 ? 8 : 6);
}

void WebSocketReader::start_frame(std::string& replies) {
  if ((header_[1] & 0x80) == 0) return fail(kProtocolError, "an unmasked frame", replies);
  if ((header_[0] & 0x70) != 0) return fail(kProtocolError, "reserved bits", replies);
  bool last = (header_[0] & 0x80) != 0;
  opcode_ = header_[0] & 0x0f;
  std::string_view long_size = std::string_view(header_).substr(2, header_.size() - 6);
  size_ = long_size.empty() ? header_[1] & 0x7f : big_endian(long_size);
  position_ = 0;

  if (opcode_ >= kClose && opcode_ <= kPong) {
    if (!last || size_ > 125) fail(kProtocolError, "a long or split control frame", replies);
    return;
  }
  if (opcode_ == kText) return fail(kUnsupportedData, "a text message", replies);
  if (opcode_ != (in_message_ ? kContinue : kBinary)) {
    return fail(kProtocolError, "an unexpected opcode", replies);
  }
  if (size_ > kMaxWebSocketMessage - message_size_) {
    return fail(kTooBig, "a message over 16 MiB", replies);
  }
  in_message_ = !last;
  message_size_ = last ? 0 : message_size_ + size_;
}

void WebSocketReader::finish_frame(std::string& replies) {
  if (opcode_ == kPing) replies += frame_header(kPong, control_.size()) + control_;
  if (opcode_ == kClose) {
    uint64_t code = control_.empty() ? 1000 : big_endian(control_.substr(0, 2));
    if (!is_close_code(code)) return fail(kProtocolError, "a bad close code", replies);
    replies += websocket_close(code);
    ended_ = error("the WebSocket was closed").as(Error::Kind::closed);
  }
  header_.clear();
  control_.clear();
}

// `to` is at or before `from`.
void WebSocketReader::unmask(const char* from, char* to, size_t size) {
  std::array<char, 8> mask{};
  for (size_t i = 0; i < 8; i++) mask[i] = header_[header_.size() - 4 + (position_ + i) % 4];
  size_t done = 0;
  for (auto wide_mask = std::bit_cast<uint64_t>(mask); done + 8 <= size; done += 8) {
    uint64_t word = 0;
    std::memcpy(&word, from + done, 8);
    word ^= wide_mask;
    std::memcpy(to + done, &word, 8);
  }
  for (; done < size; done++) to[done] = static_cast<char>(from[done] ^ mask[done % 8]);
  position_ += size;
}

void WebSocketReader::fail(uint16_t code, std::string_view why, std::string& replies) {
  replies += websocket_close(code);
  ended_ = error("the WebSocket client sent {}", why);
}

}  // namespace adbproxy
