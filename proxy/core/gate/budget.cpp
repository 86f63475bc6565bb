#include "proxy/core/gate/budget.h"

#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <string_view>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

size_t left_of(size_t limit, size_t used) { return limit - std::min(limit, used); }

// In a container `mount` may itself be our cgroup, and then only the last step finds a file.
size_t least_on_the_way_up(const std::string& mount, std::string_view group, const char* file) {
  size_t least = SIZE_MAX;
  for (;; group = group.substr(0, group.rfind('/'))) {
    if (auto text = read_file(fmt::format("{}{}/{}", mount, group, file)))
      least = std::min(least, parse_number<size_t>(trim(*text)).value_or(SIZE_MAX));
    if (!contains(group, "/")) return least;
  }
}

}  // namespace

size_t Budget::room_for_speed() const {
  return std::min(left_of(total_ / 2, for_speed_), left_of(total_ / 4 * 3, used_));
}

size_t Budget::room_for_clients() const { return left_of(total_ / 8 * 7, used_); }

Error Budget::refusal() const {
  return error("{}streams for a memory budget of {} MiB; give adbproxy more memory", kTooMany,
               total_ >> 20);
}

size_t memory_limit(const std::string& root) {
  size_t least = static_cast<size_t>(sysconf(_SC_PHYS_PAGES)) * sysconf(_SC_PAGESIZE);
  for (auto resource : {RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit{};
    if (getrlimit(resource, &limit) == 0) least = std::min<size_t>(least, limit.rlim_cur);
  }
  auto groups = read_file(root + "/proc/self/cgroup");
  if (!groups) return least;
  std::string mount = root + "/sys/fs/cgroup";
  for (std::string_view line : split(*groups, '\n')) {
    auto [controllers, group] = cut(cut(line, ':').second, ':');
    if (line.starts_with("0::")) {
      least = std::min({least, least_on_the_way_up(mount, group, "memory.max"),
                        least_on_the_way_up(mount, group, "memory.high")});
    } else if (list_has(controllers, "memory")) {
      least =
          std::min(least, least_on_the_way_up(mount + "/memory", group, "memory.limit_in_bytes"));
    }
  }
  return least;
}

Budget& memory_budget() {
  static Budget budget(memory_limit() / 3);
  return budget;
}

}  // namespace adbproxy
