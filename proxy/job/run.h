// adbproxy run.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "protocol/lease.h"
#include "proxy/lease/leases.h"
#include "proxy/loop/log.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/task.h"
#include "proxy/net/address.h"
#include "proxy/net/listener.h"
#include "proxy/rules/core.h"

namespace adbproxy {

// What the command line says about a job.
struct JobSettings {
  LeaseRequest ask;
  std::optional<Duration> wait;
  std::optional<Duration> keep;
  std::vector<std::string> command;
  bool quiet = false;
  log::Level log_level = log::Level::info;
};

// Leases devices for as long as a command runs, whose adb finds us at `address`.
// `serve_adb` serves a connection as that port does.
Task<int> run_job(const Core& core, Leases& leases, const JobSettings& options, Address address,
                  Listener::OnAccept serve_adb);

}  // namespace adbproxy
