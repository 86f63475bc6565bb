#include "proxy/core/server/router.h"

#include <algorithm>
#include <string_view>

#include "protocol/frame.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy {
namespace {

constexpr Duration kServerDialTime = 5min;  // the kernel gives up after about two

}  // namespace

Task<Status> Router::await_dial(BufferedStream& server, const Request& /*request*/) {
  return finish_reply(server);
}

std::string Router::serial_of(const Request& request) const {
  if (DevicePtr device = device_of(request)) return device->serial;
  return selector_of(request).serial.substr(0, 200);
}

DevicePtr Router::device_of(const Request& request) const {
  bool names_device = picked_ || request.selector.by != Selector::By::any;
  return names_device ? select(selector_of(request)) : nullptr;
}

Task<Status> Router::finish_reply(BufferedStream& server) {
  for (Deadline deadline = after(kServerDialTime); !server.ended;) {
    std::string_view text =
        std::string_view(server.unread).substr(std::min<size_t>(4, server.unread.size()));
    if (auto taken = take_frame(text); !taken || *taken) break;
    auto filled = co_await server.fill(deadline);
    if (!filled && !server.ended) co_return error("the adb server did not finish its answer");
  }
  co_return Status{};
}

}  // namespace adbproxy
