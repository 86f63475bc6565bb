#include "proxy/host/uploads.h"

#include <functional>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/lease.h"
#include "protocol/link.h"
#include "protocol/packet.h"
#include "proxy/loop/system.h"
#include "proxy/relay/cache.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/device_calls.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {

Task<std::optional<std::string>> open_sync_early(BufferedStream& client, const Router& router,
                                                 const std::string& text, const Request& request) {
  constexpr size_t kMaxFirstBytes = 1024;  // too few for the cache to offer any
  bool may = text == "sync:" && router.has_picked() && client.unread.empty();
  DevicePtr device = may ? router.linked_device(request) : nullptr;
  if (!device || device->state != "device" || !device->upstream->awaits(*device))
    co_return std::nullopt;
  if (auto written = co_await client.write("OKAY", after(kRequestTime)); written)
    std::ignore = co_await client.fill(after(10ms));
  std::string first_bytes = client.unread.substr(0, kMaxFirstBytes);
  client.unread.erase(0, first_bytes.size());
  co_return first_bytes;
}

std::string scope_for(const Client& who, const std::string& claimed) {
  static const std::string salt = random_token();
  if (who.key.empty() && claimed.empty()) return {};
  return derive_token(salt + who.key, claimed);
}

std::optional<Upload> Upload::of(const Core& core, const Client& who, const std::string& text,
                                 DevicePtr device) {
  if (device && (device->lacks_cache() || !device->upstream->can(kCacheAbility))) device = nullptr;
  auto service = CachedService::parse(text);
  bool is_encoded = service.has_value();
  // Wrapped, it must still fit the smallest device.
  if (!service && device && is_upload(text) && text.size() < kMinPayload / 2)
    service = {random_token(), {}, text};
  if (!service) return std::nullopt;
  service->scope = scope_for(who, service->scope);
  return Upload{core, device, *service, is_encoded};
}

std::optional<std::string> Upload::wants_our_answers() const {
  bool is_ours = !far_device && core.cache != nullptr && cached.service.empty();
  return is_ours ? std::optional(cached.scope + cached.token) : std::nullopt;
}

Task<Result<std::unique_ptr<Layer>>> Upload::send(Router& router, const Request& request,
                                                  Patience patience, std::string first_bytes) {
  std::unique_ptr<Layer> layer;
  if (far_device) {
    router.pin(far_device);
    std::string encoded;
    if (!came_encoded) {
      std::string answers = CachedService{cached.token, cached.scope, {}}.text();
      layer = make_sending_layer(cached.service,
                                 std::bind_front(open_service, far_device, answers, kDeviceTime));
      if (!first_bytes.empty()) layer->take(first_bytes);
      encoded = *layer->give();
    }
    auto sent = co_await router.send(cached.text(), request, patience, encoded);
    if (!sent) co_return sent.error();
    const std::string& reply = router.upstream().unread;
    if (reply.starts_with('F')) layer = nullptr;
    bool has_reason = reply.starts_with("FAIL") && reply.size() > 8;
    if (!has_reason || parse_failure(reply.substr(8)).kind != Error::Kind::no_cache)
      co_return std::move(layer);
    far_device->learn_lack_of_cache();
    router.pin(far_device);
  }
  if (came_encoded && (core.cache == nullptr || cached.service.empty()))
    co_return error("{}", kNoCache);
  if (auto sent = co_await router.send(cached.service, request, patience, first_bytes); !sent)
    co_return sent.error();
  if (!came_encoded || router.upstream().unread.starts_with('F')) co_return std::move(layer);
  co_return core.cache->make_receiving_layer(cached.scope + cached.token, cached.scope);
}

}  // namespace adbproxy
