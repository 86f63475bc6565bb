// Keeps a device port from aborting its client's adb server.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <string_view>

namespace adbproxy {

// A copy of the table of reverse targets that a client's adb keeps for a device. adb changes the
// table as soon as it sends a command, and aborts on a connection to a target that is not in it.
class AllowedTargets {
 public:
  // `command` is the text after "reverse:". Google's adb files every `tcp:0` under that one name,
  // so each displaces the one before: that is `one_ephemeral`.
  void apply(std::string_view command, bool one_ephemeral);
  bool allows(std::string_view target) const;
  size_t size() const { return targets_.size(); }

 private:
  std::map<std::string, std::string, std::less<>> targets_;
};

}  // namespace adbproxy
