#include "proxy/relay/shell.h"

#include <cstdint>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/packet.h"
#include "protocol/text.h"

namespace adbproxy {

void ShellLayer::take(std::string_view bytes) {
  if (bytes.empty()) return end("the device or its lab went away");
  held_ += bytes;
  while (!has_status_ && held_.size() >= whole_ + kHead) {
    size_t size = load_le<uint32_t>(std::string_view(held_).substr(whole_ + 1));
    bool is_foreign = size > kMaxPayload;  // no adbd's, so we keep out of it
    if (!is_foreign && held_.size() < whole_ + kHead + size) break;
    has_status_ = is_foreign || held_[whole_] == kExitStatus;
    whole_ += kHead + size;
  }
  if (has_status_) whole_ = held_.size();
}

Result<std::string> ShellLayer::give() {
  std::string packets = std::exchange(held_, held_.substr(whole_));
  packets.resize(std::exchange(whole_, 0));
  return packets;
}

std::optional<std::string> ShellLayer::last_words(std::string_view why) {
  end(why);
  return held_;
}

std::string ShellLayer::packet(char id, const std::string& data) {
  return id + store_le<uint32_t>(data.size()) + data;
}

void ShellLayer::end(std::string_view why) {
  has_ended_ = true;
  if (std::exchange(has_status_, true)) return;
  held_.resize(whole_);
  held_ += packet(kStandardError, fmt::format("adbproxy: the shell was cut: {}\n", why));
  held_ += packet(kExitStatus, "\xff");
  whole_ = held_.size();
}

std::unique_ptr<Layer> make_shell_layer(std::string_view service, std::string_view reply) {
  std::string_view options = cut(service, ':').first;
  bool has_packets = options == "abb" || (consume(options, "shell,") && list_has(options, "v2"));
  return has_packets && reply.starts_with("OKAY") ? std::make_unique<ShellLayer>() : nullptr;
}

}  // namespace adbproxy
