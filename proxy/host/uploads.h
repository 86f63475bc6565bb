// Decides where an upload meets a cache: at the lab behind us if that has one, or else here.
#pragma once

#include "protocol/packet.h"
#include "proxy/host/router.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// A push or a pull saves a round trip if its first request travels with `sync:`. So for a far
// device that is leased and online this says OKAY at once, and gives the client's first bytes.
inline Task<std::optional<std::string>> open_sync_early(BufferedSocket& client,
                                                        const Router& router,
                                                        const std::string& text,
                                                        const Request& request) {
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

class Upload {
 public:
  // Nothing for a request that no cache has a part in.
  static std::optional<Upload> of(const Core& core, const Client& who, const std::string& text,
                                  DevicePtr device) {
    if (device && (device->has_no_cache || !device->upstream->can(kCacheAbility))) device = nullptr;
    auto service = CachedService::parse(text);
    bool is_encoded = service.has_value();
    // Wrapped, it must still fit the smallest device.
    if (!service && device && is_upload(text) && text.size() < kMinPayload / 2)
      service = {random_token(), {}, text};
    if (!service) return std::nullopt;
    service->scope = scope_for(who, service->scope);
    return Upload(core, device, *service, is_encoded);
  }

  // The token under which our own cache has to answer on this connection, if that is the request.
  std::optional<std::string> wants_our_answers() const {
    bool is_ours = !device_ && core_.cache != nullptr && service_.service.empty();
    return is_ours ? std::optional(service_.scope + service_.token) : std::nullopt;
  }

  // In place of Router::send. Gives the layer for the stream, which may be null.
  Task<Result<std::unique_ptr<Layer>>> send(Router& router, const Request& request,
                                            Patience patience, std::string first_bytes) {
    std::unique_ptr<Layer> layer;
    if (device_) {
      router.pin(device_);
      std::string encoded;
      if (!is_encoded_) {
        layer = make_sending_layer(
            service_.service,
            [device = device_, text = CachedService{service_.token, service_.scope, {}}.text()] {
              return open_service(device, text, kDeviceTime);
            });
        if (!first_bytes.empty()) layer->take(first_bytes);
        encoded = *layer->give();
      }
      auto sent = co_await router.send(service_.text(), request, patience, encoded);
      if (!sent) co_return sent.error();
      const std::string& reply = router.upstream().unread;
      if (reply.starts_with('F')) layer = nullptr;
      if (reply != fail_reply(error("{}", kNoCache))) co_return std::move(layer);
      device_->has_no_cache = true;
      router.pin(device_);
    }
    if (is_encoded_ && (core_.cache == nullptr || service_.service.empty()))
      co_return error("{}", kNoCache);
    if (auto sent = co_await router.send(service_.service, request, patience, first_bytes); !sent)
      co_return sent.error();
    if (!is_encoded_ || router.upstream().unread.starts_with('F')) co_return std::move(layer);
    co_return core_.cache->make_receiving_layer(service_.scope + service_.token, service_.scope);
  }

 private:
  Upload(const Core& core, DevicePtr device, CachedService service, bool is_encoded)
      : core_(core),
        device_(std::move(device)),
        service_(std::move(service)),
        is_encoded_(is_encoded) {}

  // Each key has its own chunks, also behind a hub. The salt keeps anyone from naming another's.
  static std::string scope_for(const Client& who, const std::string& claimed) {
    static const std::string salt = random_token();
    if (who.key.empty() && claimed.empty()) return {};
    return derive_token(salt + who.key, claimed);
  }

  const Core& core_;
  DevicePtr device_;  // null unless its lab has a cache
  CachedService service_;
  bool is_encoded_;  // by a proxy before us
};

}  // namespace adbproxy
