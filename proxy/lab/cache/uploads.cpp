#include "proxy/lab/cache/uploads.h"

#include <functional>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/lab/cache/cached_stream.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/link/lab_upstream.h"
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

Upload::Upload(Fleet& fleet, Cache* cache, Client who, DevicePtr device, CachedService cached,
               bool came_encoded)
    : fleet_(fleet),
      cache_(cache),
      who_(std::move(who)),
      device_(std::move(device)),
      cached_(std::move(cached)),
      came_encoded_(came_encoded) {
  cached_.scope = scope_for(who_, cached_.scope);
}

std::optional<Upload> Upload::of(Fleet& fleet, Cache* cache, const Client& who,
                                 const std::string& text, const DevicePtr& device) {
  if (auto cached = CachedService::parse(text))
    return Upload(fleet, cache, who, device, *cached, true);
  // Wrapped, it must still fit the smallest device.
  if (!is_upload(text) || text.size() >= kMinPayload / 2) return std::nullopt;
  Upload upload(fleet, cache, who, device, {random_token(), {}, text}, false);
  return upload.has_far_cache() ? std::optional(upload) : std::nullopt;
}

bool Upload::has_far_cache() const {
  return !notes_of(*device_).lacks_cache && upstream_of(*device_)->can(kCacheAbility);
}

std::optional<std::string> Upload::wants_our_answers() const {
  bool is_ours = !has_far_cache() && cache_ != nullptr && cached_.service.empty();
  return is_ours ? std::optional(cached_.scope + cached_.token) : std::nullopt;
}

Task<Result<BufferedStream>> Upload::send(DeviceRequest request, Trace* trace) {
  if (has_far_cache()) {
    auto lab = co_await send_to_far_cache(request, trace);
    if (!lab || !lacks_cache(lab->unread)) co_return std::move(lab);
    notes_of(*device_).lacks_cache = true;
  }
  if (came_encoded_ && (cache_ == nullptr || cached_.service.empty()))
    co_return error("{}", kNoCache);
  request.text = cached_.service;
  auto server = co_await fleet_.send(who_, device_, request);
  if (!server || !came_encoded_ || server->unread.starts_with('F')) co_return std::move(server);
  Status added =
      cache_->add_receiving_layer(*server, cached_.scope + cached_.token, cached_.scope, trace);
  if (!added) co_return added.error();
  co_return std::move(server);
}

Task<Result<BufferedStream>> Upload::send_to_far_cache(DeviceRequest request, Trace* trace) {
  UploadEncoder encoder;
  encoder.flush(request.first_bytes);
  request.first_bytes = encoder.take_output();
  request.text = cached_.text();
  auto lab = co_await fleet_.send(who_, device_, request);
  if (!lab || came_encoded_ || lab->unread.starts_with('F')) co_return std::move(lab);
  std::string answers = CachedService{cached_.token, cached_.scope, {}}.text();
  auto open_answers = std::bind_front(&Fleet::open, &fleet_, who_, device_, answers, kDeviceTime);
  lab->add_layer<SendingLayer>(std::move(encoder), cached_.service, open_answers, trace);
  co_return std::move(lab);
}

}  // namespace adbproxy
