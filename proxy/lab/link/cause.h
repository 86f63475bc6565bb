// Why a stream was cut or a job disturbed, as it is passed from one proxy to the next.
#pragma once

#include <array>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"

namespace adbproxy {

// The kinds of Error that are faults of a lab, with their names on the wire and in metrics.
constexpr auto kFaults = std::to_array<std::pair<Error::Kind, std::string_view>>({
    {Error::Kind::device_lost, "device"},
    {Error::Kind::server_lost, "server"},
    {Error::Kind::lab_lost, "lab"},
    {Error::Kind::hub_lost, "hub"},
    {Error::Kind::link_lost, "link"},
    {Error::Kind::lease_lost, "lease"},
    {Error::Kind::other, "other"},
});
constexpr size_t kMaxCause = 1024;

inline Error device_loss() { return error("the device went away").as(Error::Kind::device_lost); }

std::string_view fault_name(Error::Kind kind);
// That name, a space and the text.
std::string cause_text(const Error& cause);
// Any text is a cause.
Error parse_cause(std::string_view text);

}  // namespace adbproxy
