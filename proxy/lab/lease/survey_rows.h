// The rows of a survey, and the forms in which a lab sends them. Times are in wall_ms().
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/device_status.h"

namespace adbproxy {

struct DeviceRow {
  std::string serial{};
  std::string lab{};  // such as east, or hub/east; empty for the upstream of -u
  DeviceStatus status{};
  std::string usb{};  // as adb lists it: usb:1-4.2
  std::string model{};
  std::string android{};
  std::string sdk{};
  std::string abi{};
  std::string labels{};  // between commas
  std::string comment{};
  std::string same_as{};             // the phone's other serials, between commas
  std::string phone{};               // one word for all the serials of a phone
  std::vector<std::string> users{};  // the first few who have something open on it
  std::string last_user{};
  int64_t last_used = 0;

  static DeviceRow parse(const Form& form);
  Form form() const;
};

struct WaiterRow {
  std::string holder{};
  std::string want{};
  int64_t count = 1;
  int64_t since = 0;
  std::string job{};  // the same at every lab that it has asked; not every lab sends it
  std::string lab{};  // all those behind us where it waits, between commas

  static WaiterRow parse(const Form& form);
  Form form() const;
};

struct LabRow {
  enum class State {
    up,
    draining,
    silent,  // it is up, but did not send its survey in time
    down,
  };
  std::string lab{};
  State state = State::up;
  std::string cause{};     // why it is down
  std::string upstream{};  // its name as our upstream; empty for a lab behind one

  const std::string& name() const { return lab.empty() ? upstream : lab; }
  const char* state_name() const;
  static LabRow parse(const Form& form);
  Form form() const;
};

}  // namespace adbproxy
