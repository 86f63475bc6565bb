// Which serial has which port.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/lab/common/watched_file.h"
#include "proxy/lab/device/port_map.h"

namespace adbproxy {

// People write these ports into their scripts, so one that was given out never goes to another.
class PortAssignments {
 public:
  // With an empty `path` it is kept in memory only.
  PortAssignments(PortRange range, std::string path, std::function<void()> on_written)
      : range_(range), path_(std::move(path)), on_written_(std::move(on_written)) {}

  // Reads the file, which need not exist yet.
  Status load();

  // A serial keeps the first port that this gives it. A new one gets the lowest that no other has
  // and that `is_free`.
  Result<uint16_t> port_for(const std::string& serial,
                            const std::function<bool(uint16_t)>& is_free);

  // Adds a serial that has a port to the file, unless it is there. Gives nothing while that is
  // under way; ask again at `on_written`.
  std::optional<Status> save(const std::string& serial);

  Task<> wait_until_saved(Deadline deadline);

 private:
  static void adopt_typed_entry(PortsBySerial& ports, const std::string& serial);
  Status take(std::string_view bytes);
  const std::string* holder_of(uint16_t port) const;

  Task<Status> add_lines(std::set<std::string> serials);
  Task<> write();
  Result<std::string> with_line_for(std::string_view text, const std::string& serial) const;

  PortRange range_;
  std::string path_;
  WatchedFile file_{path_, std::bind_front(&PortAssignments::take, this)};
  std::string content_;  // as last read
  PortsBySerial stored_;
  PortsBySerial given_;
  std::function<void()> on_written_;
  std::set<std::string> unsaved_;
  std::map<std::string, Error> failures_;  // of each serial's last save
  Deadline next_attempt_{};                // for those
  Task<> writing_;
};

}  // namespace adbproxy
