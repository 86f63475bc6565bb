#include "proxy/lab/fleet/device_status.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>

namespace adbproxy {
namespace {

using Stage = DeviceStatus::Stage;
using Trouble = DeviceStatus::Trouble;

// In the order of the enums.
constexpr auto kStages = std::to_array<std::string_view>(
    {"free", "booting", "reserved", "checking", "leased", "resetting", "draining", "unknown"});
constexpr auto kTroubles =
    std::to_array<std::string_view>({"", "lab down", "missing", "set aside", "not answering",
                                     "unusable", "same serial", "out of service"});
// The wire's `state` of a device that is held, but not listed.
constexpr std::string_view kAway = "away";

std::string_view name_of(Stage stage) { return kStages.at(static_cast<size_t>(stage)); }
std::string_view name_of(Trouble trouble) { return kTroubles.at(static_cast<size_t>(trouble)); }

template <class Enum>
Enum named(const auto& names, std::string_view name, Enum otherwise) {
  auto place = std::ranges::find(names, name);
  return place == names.end() ? otherwise : static_cast<Enum>(place - names.begin());
}

}  // namespace

std::string_view DeviceStatus::trouble_name() const {
  return trouble == Trouble::unusable ? std::string_view(state) : name_of(trouble);
}

// Trouble makes most stages meaningless, and a reset waits while its device is set aside or gone.
bool DeviceStatus::shows_stage() const {
  if (trouble == Trouble::none || is_leased()) return true;
  return stage == Stage::resetting && trouble != Trouble::set_aside && trouble != Trouble::missing;
}

std::vector<std::string_view> DeviceStatus::conditions() const {
  std::vector<std::string_view> names;
  if (trouble != Trouble::none) names.push_back(trouble_name());
  if (!state.empty() && state != "device" && trouble != Trouble::unusable) names.push_back(state);
  if (shows_stage()) names.push_back(name_of(stage));
  if (state.empty() && trouble == Trouble::none) names.push_back(kAway);
  return names;
}

std::string DeviceStatus::text() const {
  std::string_view phrase = trouble_name();
  if (trouble == Trouble::lab_down) phrase = "out of reach";
  if (trouble == Trouble::same_serial) phrase = "without a serial of its own, and so never leased";
  std::string fault = fmt::format("{}{}{}", phrase, problem.empty() ? "" : ": ", problem);
  if (is_leased()) return "leased to " + holder + (fault.empty() ? "" : ", and " + fault);
  if (!fault.empty()) return fault;
  if (stage == Stage::reserved) return "reserved for a waiting job";
  if (stage == Stage::checking) return "about to be leased";
  if (stage == Stage::resetting) return "being reset";
  if (stage == Stage::draining) return "not offered while its lab or hub is draining";
  return std::string(stage == Stage::unknown ? "at a lab that does not answer" : name_of(stage));
}

// A lab that sends no `trouble` tells of it in `status` or in `state`.
DeviceStatus DeviceStatus::parse(const Form& form) {
  std::string word = form.get("status");
  std::string listed_as = form.get("state");
  DeviceStatus status{.state = listed_as == kAway ? "" : listed_as};
  Trouble implied = named(kTroubles, word, Trouble::none);
  if (implied == Trouble::none && !status.state.empty() && listed_as != "device")
    implied = Trouble::unusable;
  if (implied == Trouble::none && listed_as == kAway && form.get("same_as").empty())
    implied = Trouble::missing;
  status.trouble =
      form.get("trouble").empty() ? implied : named(kTroubles, form.get("trouble"), implied);
  status.problem = form.get("problem");
  status.stage = named(kStages, word, Stage::unknown);
  status.holder = form.get("holder");
  status.lease = form.get("lease");
  status.expires = form.number("expires");
  status.trouble_since = form.number("trouble_since");
  (status.stage == Stage::unknown ? status.trouble_since : status.since) = form.number("since");
  return status;
}

Form DeviceStatus::form() const {
  std::string_view word = shows_stage() ? name_of(stage) : name_of(trouble);
  Form form;
  form.add("status", word == name_of(Trouble::unusable) ? "" : word);
  form.add("state", state.empty() && !is_gone() ? kAway : std::string_view(state));
  form.add("holder", holder).add("lease", lease).add_number("expires", expires);
  form.add_number("since", shows_stage() ? since : trouble_since);
  form.add("trouble", name_of(trouble)).add("problem", problem);
  return form.add_number("trouble_since", trouble_since);
}

}  // namespace adbproxy
