// adb up to 34 exits with 0 when a shell's stream ends without the command's status. This layer
// ends such a stream with status 255 and a line on its standard error.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/gate/trace.h"
#include "proxy/relay/relay.h"

namespace adbproxy {

// It passes on only whole packets, so that ours can follow wherever the cut falls. That delays
// nothing, since adb too waits for a packet's end.
class ShellLayer final : public Layer {
 public:
  Direction direction() const override { return kToClient; }

  void take(std::string_view bytes) override;
  bool has_room() const override { return !has_work(); }
  Result<std::string> give() override;
  bool has_work() const override { return whole_ > 0; }
  bool is_done() const override { return has_ended_ && !has_work(); }
  std::optional<std::string> last_words(std::string_view why) override;

 private:
  // A packet is an id, a length of four bytes, and the data.
  static constexpr size_t kHead = 5;
  static constexpr char kStandardError = 2;
  static constexpr char kExitStatus = 3;

  static std::string packet(char id, const std::string& data);
  void end(std::string_view why);

  std::string held_;
  size_t whole_ = 4;  // of it, and at first the OKAY
  bool has_status_ = false;
  bool has_ended_ = false;
};

// Null unless `service` speaks the shell protocol, and `reply`, the first bytes that the layer will
// take, accepts it.
std::unique_ptr<Layer> make_shell_layer(std::string_view service, std::string_view reply);

}  // namespace adbproxy
