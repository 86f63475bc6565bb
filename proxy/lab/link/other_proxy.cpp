#include "proxy/lab/link/other_proxy.h"

#include "protocol/frame.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/layer.h"

namespace adbproxy {

static Task<> keep_pinging(Layer& outbox) {
  for (;;) {
    co_await sleep_for(kHeartbeat);
    if (outbox.queued() == 0) outbox.write(frame("ping"));
  }
}

void OtherProxy::unlink() {
  control_.reset();
  abilities_.clear();
}

Task<Error> OtherProxy::follow(std::function<void(const LinkMessage&)> on_message) {
  auto& outbox = control_->peer().add_layer<Layer>();
  Task<> pinging = keep_pinging(outbox);
  for (;;) {
    auto text = co_await control_->read_text(after(kLinkSilence));
    if (!text) co_return text.error();
    on_message(parse_link_message(*text));
  }
}

}  // namespace adbproxy
