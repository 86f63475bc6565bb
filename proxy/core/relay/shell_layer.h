// adb up to 34 exits with 0 when a shell's stream ends without the command's status. This layer, on
// the client's end, ends such a stream with status 255 and with the cut's cause, if that has words,
// on its standard error.
#pragma once

#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/layer.h"

namespace adbproxy {

// It passes on only whole packets, so that ours can follow wherever the cut falls. That delays
// nothing, since adb too waits for a packet's end. The first bytes that it takes are the OKAY.
class ShellLayer final : public Layer {
 public:
  using Layer::Layer;

  void send_eof() override;
  bool cut_off(const Error& cause) override;

 private:
  Io take(std::string_view bytes) override;
  size_t measure_whole_packets(std::string_view bytes);
  void end(std::string_view why);

  std::string held_;  // the start of a packet
  size_t skip_ = 4;   // bytes before the first packet
  bool has_status_ = false;
};

}  // namespace adbproxy
