// /metrics. Every label value comes from a fixed set or the command line, and none from a client or
// a device.

#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/version.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/cache/cache.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/lease/leases.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/link/cause.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/report.h"
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

using Samples = std::map<std::string_view, uint64_t>;  // by label value

std::string heading(std::string_view name, std::string_view help) {
  return fmt::format("# HELP adbproxy_{0} {1}\n# TYPE adbproxy_{0} {2}\n", name, help,
                     name.ends_with("_total") ? "counter" : "gauge");
}

std::string metric(std::string_view name, std::string_view help, auto value) {
  return fmt::format("{}adbproxy_{} {}\n", heading(name, help), name, value);
}

std::string metric(std::string_view name, std::string_view help, std::string_view label,
                   const Samples& samples) {
  std::string text = heading(name, help);
  for (auto [key, value] : samples)
    text += fmt::format("adbproxy_{}{{{}=\"{}\"}} {}\n", name, label, key, value);
  return text;
}

std::string lease_metrics(Leases& leases, const Holds& holds) {
  size_t leased = 0;
  for (const auto& [key, hold] : holds.all()) {
    if (hold.kind == Hold::Kind::leased && !hold.is_twin) leased++;
  }
  const Leases::Totals& totals = leases.totals();
  Samples faults = totals.faults;
  for (auto [kind, name] : kFaults) faults.try_emplace(name);
  return metric("leased_devices", "Devices under a lease.", leased) +
         metric("lease_waiters", "Jobs in the queue.",
                leases.in_state(Lease::State::waiting).size()) +
         metric("lease_save_problem", "Whether saving leases fails or is slow.",
                leases.save_problem().empty() ? 0 : 1) +
         metric("leases_granted_total", "Leases granted.", totals.granted) +
         metric("lease_wait_seconds_total", "The time that those waited.",
                static_cast<double>(totals.waited_ms) / 1000) +
         metric("lease_waiters_unserved_total", "Jobs that left without a device.", "cause",
                {{"gave_up", totals.given_up}, {"no_match", totals.unmatched}}) +
         metric("leases_ended_total", "Leases ended.", totals.ended) +
         metric("lease_held_seconds_total", "The time that those were held.",
                static_cast<double>(totals.held_ms) / 1000) +
         metric("job_faults_total", "Jobs that a fault of the lab disturbed.", "cause", faults);
}

// These include the labs behind us.
std::string trouble_metrics(const Survey& survey) {
  std::map<std::string_view, size_t> phones = count_conditions(survey);
  auto labs = [&](LabRow::State state) {
    return std::ranges::count(survey.labs, state, &LabRow::state);
  };
  return metric("free_devices", "Devices that a job can get now.", phones["free"]) +
         metric("resetting_devices", "Devices that are being reset.", phones["resetting"]) +
         metric("set_aside_devices", "Devices whose check or reset failed.", phones["set aside"]) +
         metric("missing_devices", "Devices that were there and have gone.", phones["missing"]) +
         metric("unusable_devices", "Devices that adb lists, but that are offline or the like.",
                count_phones(survey, &DeviceStatus::is_unusable)) +
         metric("out_of_service_devices", "Devices that the labels file takes out of service.",
                phones["out of service"]) +
         metric("down_labs", "Labs that are down, also behind a hub.", labs(LabRow::State::down)) +
         metric("silent_labs", "Labs that are up, but did not tell of their devices in time.",
                labs(LabRow::State::silent)) +
         metric("draining_labs", "Labs and hubs that are draining, this one included.",
                labs(LabRow::State::draining) + (survey.is_draining ? 1 : 0));
}

std::string cache_metrics(const Cache& cache) {
  return metric("cache_bytes", "What the cache holds, with its index.", cache.size()) +
         metric("cache_limit_bytes", "The most that it may hold.", cache.limit()) +
         metric("cache_saved_bytes_total", "Uploaded bytes that did not have to be sent.",
                cache.saved());
}

}  // namespace

std::string metrics_text(const Parts& parts, const std::optional<Survey>& survey) {
  const Gate& gate = parts.gate;
  Samples states = {{"device", 0}, {"offline", 0}, {"unauthorized", 0}};
  uint64_t ports = 0;
  uint64_t port_problems = 0;
  Samples labs_up;
  Samples lab_devices;
  for (const LabUpstream& upstream : parts.fleet.upstreams()) {
    std::string_view lab = upstream.lab().empty() ? kOwnLab : upstream.lab();
    labs_up[lab] = upstream.outage() ? 0 : 1;
    lab_devices[lab] = std::ranges::count_if(parts.fleet.list(), [&](const DevicePtr& device) {
      return device->upstream == &upstream && device->online();
    });
  }
  for (const DevicePtr& device : parts.fleet.list()) {
    PortState port = parts.port_of(device);
    states[device->state]++;
    ports += port.address ? 1 : 0;
    port_problems += port.problem.empty() ? 0 : 1;
  }
  Samples refusals;
  for (size_t i = 0; i < kRefusalNames.size(); i++) refusals[kRefusalNames[i]] = gate.refusals()[i];
  const auto& bytes = gate.traffic().bytes;

  return metric("build_info", "Always 1.", "version", {{kProgramVersion, 1}}) +
         metric("upstream_up", "Whether any adb server answers.", parts.fleet.outage() ? 0 : 1) +
         metric("lab_up", "Whether a lab's adb server answers.", "lab", labs_up) +
         metric("lab_devices", "A lab's devices that are online.", "lab", lab_devices) +
         metric("devices", "Devices by state.", "state", states) +
         metric("device_ports", "Device ports that listen.", ports) +
         metric("device_port_problems", "Devices with a problem about their port.", port_problems) +
         metric("connections", "Open connections.", gate.connections().used()) +
         metric("connections_limit", "The most connections that may be open.",
                gate.connections().total()) +
         metric("connections_total", "Connections admitted.", gate.admitted()) +
         metric("streams", "Open streams.", gate.traffic().streams) +
         metric("rules", "Forwards and reverses.", "kind",
                {{"forward", parts.rules.select(Rule::Kind::forward).size()},
                 {"reverse", parts.rules.select(Rule::Kind::reverse).size()}}) +
         metric("stream_bytes_total", "Bytes from clients (in) and to them (out).", "direction",
                {{"in", bytes[kFromClient]}, {"out", bytes[kToClient]}}) +
         metric("refusals_total", "Refused connections and requests.", "reason", refusals) +
         metric("log_lines_lost_total", "Log lines lost to a stalled reader.", log::lost_lines()) +
         (parts.leases == nullptr ? "" : lease_metrics(*parts.leases, parts.fleet.holds)) +
         (survey ? trouble_metrics(*survey) : "") +
         (parts.cache == nullptr ? "" : cache_metrics(*parts.cache));
}

}  // namespace adbproxy
