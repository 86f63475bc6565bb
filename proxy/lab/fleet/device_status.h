// A device's status, and its words for every view and refusal. adb's state, the lease and the
// trouble are separate facts: a phone can be leased, offline and out of service at once.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/lab/common/form.h"

namespace adbproxy {

// Times are in wall_ms(), and 0 if they are not known.
struct DeviceStatus {
  // Where the device is on its way from one holder to the next.
  enum class Stage {
    free,
    booting,   // or shutting down
    reserved,  // for a waiter that needs more devices than are free
    checking,  // before a grant
    leased,
    resetting,
    draining,  // it would be free, but its lab or a hub on the way grants nothing more
    unknown,   // its lab did not say in time
  };
  // What someone should look into.
  enum class Trouble {
    none,
    lab_down,  // its adb server or its lab does not answer, so all else is from before that
    missing,
    set_aside,
    not_answering,
    unusable,  // `state` says how
    same_serial,
    out_of_service,
  };

  std::string state = "device";  // adb's word, or empty while adb does not list the device

  Stage stage = Stage::free;
  std::string holder{};
  std::string lease{};  // its id
  int64_t since = 0;    // of the lease or the reset
  int64_t expires = 0;

  Trouble trouble = Trouble::none;
  std::string problem{};  // the cause, if the trouble's name does not say it all
  int64_t trouble_since = 0;

  bool is_free() const { return stage == Stage::free && trouble == Trouble::none; }
  bool is_leased() const { return stage == Stage::leased; }
  // adb lists it and nobody has set it aside, but it is of no use to a job.
  bool is_unusable() const {
    return trouble == Trouble::unusable || trouble == Trouble::not_answering ||
           trouble == Trouble::same_serial;
  }
  // Such a device is not among those that a lab has.
  bool is_gone() const { return trouble == Trouble::missing && !is_leased(); }

  // The trouble's name, such as "set aside" or "offline". Empty if there is none.
  std::string_view trouble_name() const;
  // All that holds, the trouble first: {"free"}, or {"set aside", "offline"}, or {"missing",
  // "leased"}. The views last as long as this status.
  std::vector<std::string_view> conditions() const;
  // To follow "the device is".
  std::string text() const;

  // The survey's wire format. Its `status` is one word for all three facts.
  static DeviceStatus parse(const Form& form);
  Form form() const;

  bool operator==(const DeviceStatus&) const = default;

 private:
  bool shows_stage() const;
};

}  // namespace adbproxy
