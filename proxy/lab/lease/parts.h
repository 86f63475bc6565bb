// What the flags say about leases, and what all sources of one process share.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/lab/fleet/fleet.h"
#include "proxy/lab/fleet/property_reader.h"
#include "proxy/lab/lease/label_file.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/store.h"

namespace adbproxy {

struct LeaseSettings {
  std::string file;
  std::optional<Duration> longest;
  std::string reset;
  std::string check;
  std::string recover;
  std::string labels;

  // One that is given of the flags that work only on an adb server's devices, or nothing.
  std::string_view flag_for_own_devices() const {
    if (!check.empty()) return "--check";
    if (!reset.empty()) return "--reset";
    if (!recover.empty()) return "--recover";
    return labels.empty() ? "" : "--labels";
  }
};

// Of resets, and of checks. Each takes some of our files and of the adb server's.
constexpr size_t kProgramsAtOnce = 32;

// What all sources of one process work with.
struct LeaseParts {
  LeaseSettings settings;
  LeaseMachine& machine;
  Fleet& fleet;
  const Gate& gate;
  PropertyReader& reader;
  LeaseStore store{settings.file};
  std::optional<LabelFile> labels{};
  KeyedMutex programs{kProgramsAtOnce};
  bool is_stopping = false;
};

}  // namespace adbproxy
