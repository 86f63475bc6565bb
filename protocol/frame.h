// The framing between an adb client and its server: four hex digits of length, then the text.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kMaxFrameText = 0xffff;
// What one packet to or from a device carries at most: on the oldest devices, and on any.
constexpr uint32_t kMinPayload = 4096;
constexpr uint32_t kMaxPayload = 1 << 20;

// Starts every failure that is ours rather than adb's.
constexpr std::string_view kOurPrefix = "adbproxy: ";

// A FAIL carries only words, and released proxies tell these failures by theirs. They never change.
constexpr std::string_view kTooMany = "too many ";
constexpr std::string_view kTooManyHandshakes = "too many handshakes";
constexpr std::string_view kUnlistedKey = "your key is not listed";
constexpr std::string_view kUnknownLinkRequest = "unknown link request";
constexpr std::string_view kOtherLinkVersion = "this adbproxy speaks link version";
constexpr std::string_view kUnknownLink = "unknown link: ";  // a cause follows
constexpr std::string_view kNoCache = "this device's lab has no cache";
constexpr std::string_view kLoop = "leads back to this adbproxy";  // anywhere in the text
constexpr std::string_view kHeldDevice = "device '";
constexpr std::string_view kAllLeased = "no devices/emulators found: ";  // as if from adb

// Text beyond kMaxFrameText is cut off.
std::string frame(std::string_view text);
std::string okay_reply(std::string_view text);
std::string fail_reply(const Error& reason);
// The Error that a FAIL with this text stands for. Nothing else may go by a failure's words.
Error parse_failure(std::string_view text);

// Takes one frame off the front of `bytes`. Gives nothing, and takes nothing, while it is partial.
Result<std::optional<std::string_view>> take_frame(std::string_view& bytes);

}  // namespace adbproxy
