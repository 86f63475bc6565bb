// Each flag: its name, its help, and how its value is read.
#pragma once

#include "proxy/cli/options.h"

namespace adbproxy {

// Takes one flag and its value off the front of `arguments`.
Status take_flag(Options& options, std::span<const std::string_view>& arguments);
// For a value from elsewhere. `name` must be a flag's long form.
Status apply_flag(Options& options, std::string_view name, std::string_view value);

std::string usage();

}  // namespace adbproxy
