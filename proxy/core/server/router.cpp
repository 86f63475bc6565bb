#include "proxy/core/server/router.h"

#include <algorithm>

#include "protocol/frame.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {
namespace {

constexpr Duration kServerDialTime = 5min;  // the kernel gives up after about two

Router::Answer features_reply(DevicePtr device) {
  auto known = co_await features_of(device);
  co_return known ? Result<std::string>(okay_reply(*known)) : known.error();
}

}  // namespace

Task<Status> Router::await_dial(BufferedStream& server, const Request& /*request*/) {
  return finish_reply(server);
}

std::string Router::serial_of(const Request& request) const {
  if (DevicePtr device = device_of(request)) return device->serial;
  return (picked_ ? *picked_ : request.selector).serial.substr(0, 200);
}

DevicePtr Router::device_of(const Request& request) const {
  if (!picked_ && request.selector.by == Selector::By::any) return nullptr;
  auto found = resolver_.select(picked_ ? *picked_ : request.selector);
  return found ? *found : nullptr;
}

DevicePtr Router::listed_device(const Request& request) const {
  auto found = resolver_.select(picked_ ? *picked_ : request.selector);
  return found && *found && (*found)->online() && !(*found)->upstream->outage() ? *found : nullptr;
}

std::optional<Router::Answer> Router::remembered_features(const Request& request) const {
  DevicePtr device = request.command == "features" ? listed_device(request) : nullptr;
  if (!device || !device->upstream->is_linked() || !fleet_.all_tried()) return std::nullopt;
  return features_reply(device);
}

Router::Answer Router::answer_with(std::string text) { co_return okay_reply(text); }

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
