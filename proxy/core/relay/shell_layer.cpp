#include "proxy/core/relay/shell_layer.h"

#include <algorithm>
#include <cstdint>

#include "protocol/bytes.h"
#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

// A packet is an id, a length of four bytes, and the data.
constexpr size_t kPacketHead = 5;
constexpr char kStandardError = 2;
constexpr char kExitStatus = 3;

std::string shell_packet(char id, const std::string& data) {
  return id + store_le<uint32_t>(data.size()) + data;
}

}  // namespace

Io ShellLayer::take(std::string_view bytes) {
  if (!held_.empty()) bytes = held_.append(bytes);
  size_t whole = measure_whole_packets(bytes);
  Io io = write(bytes.substr(0, whole));
  if (whole > 0 || held_.empty()) held_ = std::string(bytes.substr(whole));
  if (held_.empty()) held_.shrink_to_fit();
  return io;
}

// After the status there is nothing to add, and so all passes.
size_t ShellLayer::measure_whole_packets(std::string_view bytes) {
  size_t whole = std::min(skip_, bytes.size());
  skip_ -= whole;
  while (!has_status_ && bytes.size() >= whole + kPacketHead) {
    size_t size = load_le<uint32_t>(bytes.substr(whole + 1));
    bool is_foreign = size > kMaxPayload;  // no adbd's, so we keep out of it
    if (!is_foreign && bytes.size() < whole + kPacketHead + size) break;
    has_status_ = is_foreign || bytes[whole] == kExitStatus;
    whole += kPacketHead + size;
  }
  return has_status_ ? bytes.size() : whole;
}

void ShellLayer::send_eof() {
  end("the device or its lab went away");
  Layer::send_eof();
}

bool ShellLayer::cut_off(const Error& cause) {
  end(cause.text);
  return true;
}

void ShellLayer::end(std::string_view why) {
  if (has_status_) return;
  has_status_ = true;
  std::string words =
      why.empty() ? "" : fmt::format("adbproxy: the shell was cut: {}\n", printable(why));
  write(std::string("OKAY").substr(4 - skip_) + shell_packet(kStandardError, words) +
        shell_packet(kExitStatus, "\xff"));
}

}  // namespace adbproxy
