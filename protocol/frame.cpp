#include "protocol/frame.h"

#include <fmt/compile.h>

#include <array>

#include "protocol/text.h"

namespace adbproxy {
namespace {

struct Wording {
  Error::From from;
  std::string_view start;
  Error::Kind kind;
};

constexpr auto kWordings = std::to_array<Wording>({
    {Error::From::adb, "device '", Error::Kind::not_found},
    {Error::From::adb, "listener '", Error::Kind::not_found},
    {Error::From::adb, "cannot bind", Error::Kind::cannot_bind},
    // Android 6 adds an errno text to this.
    {Error::From::adb, "cannot rebind existing socket", Error::Kind::cannot_rebind},
    {Error::From::adb, kAllLeased, Error::Kind::held},
    {Error::From::proxy, kHeldDevice, Error::Kind::held},
    {Error::From::proxy, kTooMany, Error::Kind::busy},
    {Error::From::proxy, kUnlistedKey, Error::Kind::unlisted_key},
    {Error::From::proxy, kUnknownLinkRequest, Error::Kind::unknown_request},
    {Error::From::proxy, kOtherLinkVersion, Error::Kind::unknown_request},
    {Error::From::proxy, kNoCache, Error::Kind::no_cache},
});

}  // namespace

std::string frame(std::string_view text) {
  text = text.substr(0, kMaxFrameText);
  return fmt::format(FMT_COMPILE("{:04x}{}"), text.size(), text);
}

std::string okay_reply(std::string_view text) { return "OKAY" + frame(text); }

std::string fail_reply(const Error& reason) {
  std::string_view prefix = reason.from == Error::From::adb ? "" : kOurPrefix;
  return "FAIL" + frame(std::string(prefix) + reason.text);
}

Error parse_failure(std::string_view text) {
  auto from = consume(text, kOurPrefix) ? Error::From::proxy : Error::From::adb;
  Error failure{std::string(text), Error::Kind::other, from};
  for (const Wording& known : kWordings) {
    if (known.from == from && text.starts_with(known.start)) return failure.as(known.kind);
  }
  return contains(text, kLoop) ? failure.as(Error::Kind::loop) : failure;
}

Result<std::optional<std::string_view>> take_frame(std::string_view& bytes) {
  std::optional<std::string_view> text;
  if (bytes.empty()) return text;
  std::string_view digits = bytes.substr(0, 4);
  auto size = parse_number<size_t>(digits, 16);
  if (!size) return error("expected a length of four hex digits");
  if (bytes.size() >= 4 + *size) {
    text = bytes.substr(4, *size);
    bytes.remove_prefix(4 + *size);
  }
  return text;
}

}  // namespace adbproxy
