// What a holder and a lab say about a lease. adbproxy-internals(7) describes the exchange.
#pragma once

#include "protocol/form.h"
#include "protocol/want.h"

namespace adbproxy {

constexpr size_t kMaxLeaseDevices = 64;
constexpr size_t kMaxWants = 16;
constexpr size_t kMaxLeaseName = 200;

// All that the holder wants now. It is sent again whenever that changes, and after a reconnect.
struct LeaseRequest {
  std::string token{};  // the holder's secret name for the lease
  std::vector<Want> wants{};
  size_t count = 1;
  std::string name{};
  std::string user{};  // for whom a hub asks
  bool take = true;    // otherwise devices are only offered, which disturbs nobody
  bool alone = false;  // its link is to see no other devices
  bool held = false;   // it was granted before, and no other devices will do

  int64_t waited_ms = 0;  // keeps its place in the queue through a reconnect

  static Result<LeaseRequest> parse(const Form& form);
  Form form() const;
  std::string wants_text() const;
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

  // Nothing for a ping, or for news of a later version.
  static std::optional<LeaseStatus> parse(const Form& form);
  Form form(std::string_view token) const;
  bool operator==(const LeaseStatus&) const = default;
};

// A header, a form on each line, and a last line that shows that nothing is missing.
struct LeaseFile {
  std::vector<Form> records;
  bool whole = true;

  // Fails only for a later version, which must not be overwritten.
  static Result<LeaseFile> parse(std::string_view text);
  std::string text() const;
};

}  // namespace adbproxy
