// adbproxy devices: every lab's devices, holders and queue.
#include "proxy/cli/commands.h"

namespace adbproxy {

Exit show_devices(Proxy& proxy, const Options& options) {
  Fleet& fleet = proxy.fleet();
  fleet.start();
  for (Deadline deadline = after(5s); !fleet.all_tried() && !passed(deadline);)
    co_await fleet.changed.wait(deadline);
  Survey survey = co_await take_survey(fleet, nullptr, proxy.properties(), kServerTime);
  for (const Upstream& upstream : fleet.upstreams()) {
    if (upstream.outage()) log::say("{} is down: {}", upstream.name(), upstream.outage()->text);
  }
  if (fleet.outage()) co_return 1;
  std::string text = options.json ? devices_json(survey, fleet) : devices_text(survey);
  if (std::fputs(text.c_str(), stdout) < 0 || std::fflush(stdout) != 0)
    co_return system_error(errno);
  co_return 0;
}

}  // namespace adbproxy
