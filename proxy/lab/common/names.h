// What this host and its user are called.
#pragma once

#include <string>

namespace adbproxy {

std::string host_name();
std::string user_at_host();
std::string home_folder();

}  // namespace adbproxy
