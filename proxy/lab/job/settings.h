// What the command line says about a job.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/core/loop/loop.h"
#include "proxy/core/server/options.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

// By this a `run` inside the job tells its lab whose devices it must not wait for.
constexpr auto kJobsVariable = "ADBPROXY_JOBS";

struct JobSettings : CoreOptions {
  LeaseRequest ask;
  std::optional<Duration> wait;
  std::optional<Duration> keep;
  size_t retries = 0;
  std::vector<std::string> command;

  // Says what -q leaves out.
  void inform(std::string_view text) const;
};

// Says each line of `text`.
void say_lines(std::string_view text);

}  // namespace adbproxy
