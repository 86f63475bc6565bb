#include "proxy/lab/cache/uploads.h"

#include <functional>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/cache/cache.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

// Each key has its own chunks, also behind a hub. The salt keeps anyone from naming another's.
std::string scope_for(const Client& who, const std::string& claimed) {
  static const std::string salt = random_token();
  if (who.key.empty() && claimed.empty()) return {};
  return derive_token(salt + who.key, claimed);
}

bool lacks_cache(std::string_view reply) {
  return reply.starts_with("FAIL") && reply.size() > 8 &&
         parse_failure(reply.substr(8)).kind == Error::Kind::no_cache;
}

}  // namespace

Upload::Upload(const Core& core, Client who, DevicePtr device, CachedService cached,
               bool came_encoded)
    : core_(core),
      who_(std::move(who)),
      device_(std::move(device)),
      cached_(std::move(cached)),
      came_encoded_(came_encoded) {
  cached_.scope = scope_for(who_, cached_.scope);
}

std::optional<Upload> Upload::of(const Core& core, const Client& who, const std::string& text,
                                 const DevicePtr& device) {
  if (auto cached = CachedService::parse(text)) return Upload(core, who, device, *cached, true);
  // Wrapped, it must still fit the smallest device.
  if (!is_upload(text) || text.size() >= kMinPayload / 2) return std::nullopt;
  Upload upload(core, who, device, {random_token(), {}, text}, false);
  return upload.has_far_cache() ? std::optional(upload) : std::nullopt;
}

bool Upload::has_far_cache() const {
  return !device_->lacks_cache() && device_->upstream->can(kCacheAbility);
}

std::optional<std::string> Upload::wants_our_answers() const {
  bool is_ours = !has_far_cache() && core_.cache != nullptr && cached_.service.empty();
  return is_ours ? std::optional(cached_.scope + cached_.token) : std::nullopt;
}

Task<Result<BufferedStream>> Upload::send(DeviceRequest request, Trace* trace) {
  if (has_far_cache()) {
    auto lab = co_await send_to_far_cache(request, trace);
    if (!lab || !lacks_cache(lab->unread)) co_return std::move(lab);
    device_->learn_lack_of_cache();
  }
  if (came_encoded_ && (core_.cache == nullptr || cached_.service.empty()))
    co_return error("{}", kNoCache);
  request.text = cached_.service;
  auto server = co_await core_.fleet.send(who_, device_, request);
  if (!server || !came_encoded_ || server->unread.starts_with('F')) co_return std::move(server);
  Status added = core_.cache->add_receiving_layer(*server, cached_.scope + cached_.token,
                                                  cached_.scope, trace);
  if (!added) co_return added.error();
  co_return std::move(server);
}

Task<Result<BufferedStream>> Upload::send_to_far_cache(DeviceRequest request, Trace* trace) {
  UploadEncoder encoder;
  encoder.flush(request.first_bytes);
  request.first_bytes = encoder.take_output();
  request.text = cached_.text();
  auto lab = co_await core_.fleet.send(who_, device_, request);
  if (!lab || came_encoded_ || lab->unread.starts_with('F')) co_return std::move(lab);
  std::string answers = CachedService{cached_.token, cached_.scope, {}}.text();
  auto open_answers =
      std::bind_front(&Fleet::open, &core_.fleet, who_, device_, answers, kDeviceTime);
  lab->add_layer<SendingLayer>(std::move(encoder), cached_.service, open_answers, trace);
  co_return std::move(lab);
}

}  // namespace adbproxy
