// The framing between an adb client and its server: four hex digits of length, then the text.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kMaxFrameText = 0xffff;

// Starts every failure that is ours rather than adb's.
constexpr std::string_view kOurPrefix = "adbproxy: ";

// Text beyond kMaxFrameText is cut off.
std::string frame(std::string_view text);
std::string okay_reply(std::string_view text);
std::string fail_reply(const Error& reason);

// Takes one frame off the front of `bytes`. Gives nothing, and takes nothing, while it is partial.
Result<std::optional<std::string_view>> take_frame(std::string_view& bytes);

}  // namespace adbproxy
