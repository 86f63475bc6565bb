#include "proxy/lab/lease/survey_rows.h"

#include <algorithm>
#include <array>
#include <string_view>
#include <utility>

namespace adbproxy {
namespace {

constexpr auto kDeviceTexts = std::to_array<std::pair<std::string_view, std::string DeviceRow::*>>({
    {"serial", &DeviceRow::serial},
    {"lab", &DeviceRow::lab},
    {"usb", &DeviceRow::usb},
    {"model", &DeviceRow::model},
    {"android", &DeviceRow::android},
    {"sdk", &DeviceRow::sdk},
    {"abi", &DeviceRow::abi},
    {"labels", &DeviceRow::labels},
    {"comment", &DeviceRow::comment},
    {"same_as", &DeviceRow::same_as},
    {"phone", &DeviceRow::phone},
    {"last_user", &DeviceRow::last_user},
});
constexpr std::array kLabStates = {"up", "draining", "silent", "down"};

}  // namespace

DeviceRow DeviceRow::parse(const Form& form) {
  DeviceRow row{.status = DeviceStatus::parse(form),
                .users = form.all("user"),
                .last_used = form.number("last_used")};
  for (auto [key, text] : kDeviceTexts) row.*text = form.get(key);
  return row;
}

Form DeviceRow::form() const {
  Form form = status.form();
  for (auto [key, text] : kDeviceTexts) form.add(key, this->*text);
  for (const std::string& user : users) form.add("user", user);
  return form.add_number("last_used", last_used);
}

WaiterRow WaiterRow::parse(const Form& form) {
  return {form.get("holder"),   form.get("want"), form.number("n"),
          form.number("since"), form.get("job"),  form.get("lab")};
}

Form WaiterRow::form() const {
  Form form;
  form.add("lab", lab).add("holder", holder).add("want", want).add_number("n", count);
  return form.add_number("since", since).add("job", job);
}

const char* LabRow::state_name() const { return kLabStates.at(static_cast<size_t>(state)); }

LabRow LabRow::parse(const Form& form) {
  const auto* name = std::ranges::find(kLabStates, form.get("state"));
  State state =
      name == kLabStates.end() ? State::up : static_cast<State>(name - kLabStates.begin());
  return {form.get("lab"), state, form.get("cause")};
}

Form LabRow::form() const {
  return Form().add("lab", lab).add("state", state_name()).add("cause", cause);
}

}  // namespace adbproxy
