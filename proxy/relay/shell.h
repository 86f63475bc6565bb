// adb up to 34 exits with 0 when a shell's stream ends without the command's status. This layer
// ends such a stream with status 255 and a line on its standard error.
#pragma once

#include "protocol/bytes.h"
#include "protocol/packet.h"
#include "proxy/relay/relay.h"

namespace adbproxy {

// It passes on only whole packets, so that ours can follow wherever the cut falls. That delays
// nothing, since adb too waits for a packet's end.
class ShellLayer final : public Layer {
 public:
  Direction direction() const override { return kToClient; }

  void take(std::string_view bytes) override {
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
  bool has_room() const override { return !has_work(); }
  Result<std::string> give() override {
    std::string packets = std::exchange(held_, held_.substr(whole_));
    packets.resize(std::exchange(whole_, 0));
    return packets;
  }
  bool has_work() const override { return whole_ > 0; }
  bool is_done() const override { return has_ended_ && !has_work(); }
  std::optional<std::string> last_words(std::string_view why) override {
    end(why);
    return held_;
  }

 private:
  // A packet is an id, a length of four bytes, and the data.
  static constexpr size_t kHead = 5;
  static constexpr char kStandardError = 2;
  static constexpr char kExitStatus = 3;

  static std::string packet(char id, const std::string& data) {
    return id + store_le<uint32_t>(data.size()) + data;
  }

  void end(std::string_view why) {
    has_ended_ = true;
    if (std::exchange(has_status_, true)) return;
    held_.resize(whole_);
    held_ += packet(kStandardError, fmt::format("adbproxy: the shell was cut: {}\n", why));
    held_ += packet(kExitStatus, "\xff");
    whole_ = held_.size();
  }

  std::string held_;
  size_t whole_ = 4;  // of it, and at first the OKAY
  bool has_status_ = false;
  bool has_ended_ = false;
};

// Null unless `service` speaks the shell protocol, and `reply`, the first bytes that the layer will
// take, accepts it.
inline std::unique_ptr<Layer> make_shell_layer(std::string_view service, std::string_view reply) {
  std::string_view options = cut(service, ':').first;
  bool has_packets = options == "abb" || (consume(options, "shell,") && list_has(options, "v2"));
  return has_packets && reply.starts_with("OKAY") ? std::make_unique<ShellLayer>() : nullptr;
}

}  // namespace adbproxy
