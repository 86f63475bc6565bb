#include "proxy/lab/common/names.h"

#include <fmt/format.h>
#include <uv.h>

#include <array>
#include <climits>
#include <cstdlib>

namespace adbproxy {
namespace {

// Empty after a failure.
std::string ask_libuv(int (*get)(char*, size_t*)) {
  std::array<char, PATH_MAX> text{};
  size_t size = text.size();
  return get(text.data(), &size) == 0 ? text.data() : "";
}

}  // namespace

std::string host_name() { return ask_libuv(uv_os_gethostname); }

std::string user_at_host() {
  const char* user = std::getenv("USER");
  return user == nullptr ? host_name() : fmt::format("{}@{}", user, host_name());
}

std::string home_folder() { return ask_libuv(uv_os_homedir); }

}  // namespace adbproxy
