#pragma once

#include <string_view>

namespace adbproxy {

// The Makefile reads it from this line.
constexpr std::string_view kProgramVersion = "0.5.0";

}  // namespace adbproxy
