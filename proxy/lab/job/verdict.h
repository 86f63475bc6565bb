// Decides a job's exit status from what happened while its command ran. It has no I/O or clock.
//
//   The command   Without a fault   After a fault of the lab
//   fails         its own status    75
//   passes        0                 75 if data may be lost, or else 0
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

constexpr int kTryAgain = 75;  // EX_TEMPFAIL

// Devices go by their serials.
class Verdict {
 public:
  // The time between two leaves of a device.
  struct Stay {
    std::string device;
    size_t number;
  };
  struct Outcome {
    int status;          // the negative of a signal, if one ended the command
    std::string reason;  // for a 75 of ours, and otherwise empty
    JobReport report;
  };

  Stay stay_of(const std::string& device) const;

  // The job has asked for something that may restart the device. That excuses the next leave, up to
  // two minutes after the request has ended, unless the device has declined.
  uint64_t note_restart_request(const std::string& device);
  void note_end_of_request(uint64_t request, Millis now, bool is_declined);

  void note_leave(const std::string& device, Millis now);
  // Any other fault.
  void note_fault(const std::string& device, const Error& cause);
  // A stream was cut or not opened. It `is_silent` if its client cannot tell.
  void note_cut(const Stay& stay, const Error& cause, bool is_silent);
  // What the command sent was given up, although nothing broke.
  void note_undelivered(const std::string& device);

  // Whether a fault that is not known yet could still change the outcome or its words.
  bool needs_last_look(int status) const;
  // A cancelled command's failure is never the lab's.
  Outcome decide(int status, bool was_cancelled) const;
  // For a command that we have ended, since its lease has.
  Outcome decide_after_ending(int status) const;

 private:
  struct Request {
    std::string device;
    Millis ends = kNever;
  };
  struct Incident {
    Stay stay;
    Error cause;
    bool is_silent = false;
    bool may_be_own = false;  // a restart that the job has asked for would explain it
  };

  const Incident* first_cut(bool must_be_silent) const;
  const Incident* fault() const;
  Outcome conclude(int status, const Incident* blamed, bool has_loss) const;

  std::map<uint64_t, Request> requests_;
  uint64_t last_request_ = 0;
  std::map<std::string, std::vector<bool>> asked_leaves_;  // for each stay that has ended
  std::optional<Incident> fault_;                          // the first
  std::vector<Incident> cuts_;                             // the first of each sort in a stay
  std::optional<Incident> undelivered_;
};

}  // namespace adbproxy
