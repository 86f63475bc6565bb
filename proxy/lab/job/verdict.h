// Decides a job's exit status from the faults that the job met. It has no I/O or clock.
//
//   The command   Met no fault     Met a fault of the lab
//   fails         its own status   75
//   passes        0                75 if data may be lost, or else 0
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/task.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

constexpr int kTryAgain = 75;  // EX_TEMPFAIL

// Devices go by their serials.
class Verdict {
 public:
  // The time between two faults of a device.
  struct Stay {
    std::string device;
    size_t number;
  };
  struct Outcome {
    int status;          // the negative of a signal, if one ended the command
    std::string reason;  // for a 75 of ours, and otherwise empty
    JobReport report;
  };

  Stay stay_of(const std::string& device) { return {device, devices_[device].faults}; }

  // A request that mentions a restart excuses the device's absences from its start, until both it
  // and the last such absence have been over for two minutes.
  void begin_restart_request(const std::string& device) { devices_[device].restart_requests++; }
  void end_restart_request(const std::string& device, Millis now);
  // Whether our list has the device online.
  void note_presence(const std::string& device, bool is_present, Millis now);
  // What the lab says has happened. By itself that changes no status: it names the cause of what
  // the job met.
  void note_fault(const std::string& device, const Error& cause);

  // The job has met a fault: a stream or a request that began in `stay` was cut or has failed. That
  // `is_silent` if the client cannot tell.
  void note_failure(const Stay& stay, const Error& cause, bool is_silent, Millis now);
  // Or it was told that the device is not there, or ended while that was so.
  void note_absence(const std::string& device, const Error& cause, Millis now);
  // What the command sent was given up, although nothing broke.
  void note_undelivered(const std::string& device);

  // Whether the lab may yet name a cause that changes the outcome or its words.
  bool awaits_cause() const;
  // A cancelled command's failure is never the lab's.
  Outcome decide(int status, bool was_cancelled) const;
  // For a command that we have ended, since its lease has.
  Outcome decide_after_ending(int status) const;

 private:
  struct History {
    size_t faults = 0;
    Error last_fault;
    bool has_fault_since_return = false;
    bool is_present = true;
    size_t restart_requests = 0;  // that are open
    Millis excused_until = 0;
  };
  struct Incident {
    std::string device;
    Error cause;
    bool is_silent = false;
    bool is_excused = false;  // if a restart of the device explains it
    bool awaits_cause = false;
    bool counts() const;
  };

  static bool is_excused(const History& history, Millis now);
  const Incident* first_incident(bool must_be_silent) const;
  Outcome conclude(int status, const Incident* blamed, bool has_loss) const;

  std::map<std::string, History> devices_;
  std::vector<Incident> incidents_;  // the first of each sort
  std::optional<Incident> undelivered_;
};

}  // namespace adbproxy
