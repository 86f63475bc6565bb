// What a holder and a lab say about a lease. adbproxy-protocols(7) describes the exchange.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/want.h"

namespace adbproxy {

constexpr size_t kMaxLeaseDevices = 64;
constexpr size_t kMaxLeaseName = 200;
constexpr std::string_view kLeaseLost =
    "the lab has ended it, or has given its device to someone else meanwhile";

// Moments on a steady clock, and spans, in milliseconds.
using Millis = int64_t;
constexpr Millis kNever = INT64_MAX;
constexpr Millis kMaxKeep = 1000LL * INT32_MAX;
inline Millis later(Millis moment, Millis span) { return span == kNever ? kNever : moment + span; }

// Who has or wants a lease, for others to read.
std::string holder_text_of(const std::string& job_name, const std::string& who);

// All that the holder wants now. It is sent again whenever that changes, and after a reconnect.
struct LeaseRequest {
  std::string token{};  // the holder's secret name for the lease
  std::vector<Want> wants{};
  size_t count = 1;
  std::string name{};
  std::string user{};      // for whom a hub asks
  std::string account{};   // tells a hub's users apart, also those with one name
  std::string replaces{};  // the token of a kept lease whose devices it is to take over
  std::string job{};       // a public name of the `run` that asks
  std::string within{};    // those of the jobs that it runs in, between commas
  bool take = true;        // otherwise devices are only offered, which disturbs nobody
  bool alone = false;      // its link is to see no other devices
  bool held = false;       // it was granted before, and no other devices will do
  bool once = false;       // its holder will not queue, and so is not told a place
  bool yields = false;     // its holder's connection has closed, so a waiter may end it
  bool away = false;       // its holder cannot be reached, and `keep` holds it
  Millis keep = 0;         // it outlasts a silence or a closed connection of this long
  Millis since = 0;        // keeps its place in the queue through a reconnect
  Millis ends = kNever;    // when a hub in front will end it

  static Result<LeaseRequest> parse(const Form& form, Millis now);
  // Without `since` and `ends`, which the sender adds as spans.
  Form form() const;
  std::string wants_text() const;
};

// What the lab that has a lease's devices calls things, so that its log can be searched.
struct LeaseOrigin {
  std::string lab{};  // the way there, as hub/east
  std::string lease{};
  std::vector<std::string> serials{};  // as its adb server lists them

  bool operator==(const LeaseOrigin&) const = default;
};

struct LeaseStatus {
  // From the least promising to the most.
  enum class State {
    ended,
    none,  // too few matching devices exist
    down,  // nobody can tell now
    waiting,
    offered,
    held,
  };
  State state = State::ended;
  std::string text{};
  std::vector<std::string> serials{};
  Millis ends = kNever;  // at the latest, by --max-lease
  bool keeps = false;    // confirms the request's `keep`; only 0.4.0's `run` reads it
  LeaseOrigin origin{};  // once it is held; a 0.4.0 lab gives none

  // Nothing for a ping, or for news of a later version.
  static std::optional<LeaseStatus> parse(const Form& form, Millis now);
  Form form(std::string_view token, Millis now) const;
  bool operator==(const LeaseStatus&) const = default;
};

// How a job ended. It comes with the release, for the lab's log and metrics.
struct JobReport {
  std::optional<int> status;  // of its command, as a shell gives it
  std::optional<Error> fault;

  static JobReport parse(const Form& form);
  void add_to(Form& form) const;
  // To follow the cause of a lease's end. It may be empty.
  std::string text() const;
};

// A header, a form on each line, and a last line that shows that nothing is missing.
struct LeaseFile {
  std::vector<Form> records;
  bool whole = true;

  // Fails only for a later version, which must not be overwritten.
  static Result<LeaseFile> parse(std::string_view text);
  static std::string text(const std::map<std::string, std::string>& lines);
};

}  // namespace adbproxy
