#include "proxy/lab/lease/messages.h"

#include <algorithm>
#include <array>

#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {
namespace {

constexpr auto kLeaseStates =
    std::to_array<std::string_view>({"ended", "none", "down", "waiting", "offered", "held"});
constexpr std::string_view kLeaseFileHeader = "adbproxy leases 1\n";
constexpr size_t kMaxNewsText = 4000;

Millis end_in(const Form& form, Millis now) {
  Millis left = form.number("left");
  return left > 0 && left < kNever - now ? now + left : kNever;
}

}  // namespace

std::string holder_text_of(const std::string& job_name, const std::string& who) {
  return job_name.empty() ? who : fmt::format("{} ({})", job_name, who);
}

Result<LeaseRequest> LeaseRequest::parse(const Form& form, Millis now) {
  LeaseRequest ask{.token = form.get("token"),
                   .name = form.get("name"),
                   .user = form.get("user").substr(0, kMaxLeaseName),
                   .account = form.get("account").substr(0, kMaxLeaseName),
                   .replaces = form.get("replaces").substr(0, kTokenSize),
                   .job = form.get("job").substr(0, kTokenSize),
                   .within = form.get("within").substr(0, kMaxLeaseName),
                   .take = form.flag("take"),
                   .alone = form.flag("alone"),
                   .held = form.flag("held"),
                   .once = form.flag("once"),
                   .yields = form.flag("yields"),
                   .away = form.flag("away"),
                   .keep = std::clamp<Millis>(form.number("keep"), 0, kMaxKeep),
                   .since = now - std::clamp<Millis>(form.number("waited"), 0, INT32_MAX),
                   .ends = end_in(form, now)};
  if (!is_token(ask.token)) return error("a lease's token is {} hex digits", kTokenSize);
  if (ask.name.size() > kMaxLeaseName)
    return error("the name is over {} bytes long", kMaxLeaseName);
  if (!form.get("n").empty()) ask.count = form.number("n");
  if (ask.count < 1 || ask.count > kMaxLeaseDevices)
    return error("n must be 1 to {}", kMaxLeaseDevices);
  for (const std::string& text : form.all("want")) {
    if (Status added = add_wants(ask.wants, text); !added)
      return added.error().within("want " + text.substr(0, kMaxLeaseName));
  }
  return ask;
}

Form LeaseRequest::form() const {
  Form form;
  form.add("token", token).add("n", std::to_string(count)).add("name", name).add("user", user);
  form.add("account", account).add("replaces", replaces).add("job", job).add("within", within);
  for (const Want& want : wants) form.add("want", want.text());
  if (keep > 0) form.add_number("keep", keep);
  return form.add_flag("take", take)
      .add_flag("alone", alone)
      .add_flag("held", held)
      .add_flag("once", once)
      .add_flag("yields", yields)
      .add_flag("away", away);
}

std::string LeaseRequest::wants_text() const {
  std::string text;
  for (const Want& want : wants) append_item(text, " ", want.text());
  return text;
}

std::optional<LeaseStatus> LeaseStatus::parse(const Form& form, Millis now) {
  const auto* state = std::ranges::find(kLeaseStates, form.get("state"));
  std::vector<std::string> serials = form.all("serial");
  if (state == kLeaseStates.end() || serials.size() > kMaxLeaseDevices) return std::nullopt;
  LeaseStatus status{static_cast<State>(state - kLeaseStates.begin()), form.get("text"), serials,
                     end_in(form, now)};
  status.origin = {form.get("lab").substr(0, kMaxLeaseName),
                   form.get("lease").substr(0, kTokenSize), form.all("real_serial")};
  if (status.origin.serials.size() != serials.size()) status.origin.serials.clear();
  return status;
}

Form LeaseStatus::form(std::string_view token, Millis now) const {
  Form form;
  form.add("state", kLeaseStates[static_cast<size_t>(state)]).add("token", token);
  for (const std::string& serial : serials) form.add("serial", serial);
  form.add("lab", origin.lab).add("lease", origin.lease);
  for (const std::string& serial : origin.serials) form.add("real_serial", serial);
  if (ends != kNever) form.add_number("left", std::max<Millis>(ends - now, 1));
  return form.add_flag("keeps", keeps).add("text", text.substr(0, kMaxNewsText));
}

JobReport JobReport::parse(const Form& form) {
  JobReport report{parse_number<int>(form.get("status")), {}};
  if (!form.get("fault").empty()) report.fault = parse_cause(form.get("fault"));
  return report;
}

void JobReport::add_to(Form& form) const {
  if (status) form.add("status", std::to_string(*status));
  if (fault) form.add("fault", cause_text(*fault));
}

std::string JobReport::text() const {
  std::string words;
  if (status) words = fmt::format("status {}", *status);
  if (fault) append_item(words, ", ", "fault: " + fault->text);
  return words.empty() ? words : "; " + words;
}

Result<LeaseFile> LeaseFile::parse(std::string_view text) {
  LeaseFile file{{}, false};
  if (!consume(text, kLeaseFileHeader)) {
    bool is_later = consume(text, "adbproxy leases ") && contains(text, "\n") &&
                    parse_number<int>(cut(text, '\n').first);
    if (is_later) return error("it was written by a later adbproxy");
    return file;
  }
  for (std::string_view line : split(text.substr(0, text.rfind('\n') + 1), '\n')) {
    file.whole = line == "end";
    if (!file.whole) file.records.push_back(Form::parse(line));
  }
  return file;
}

std::string LeaseFile::text(const std::map<std::string, std::string>& lines) {
  std::string text(kLeaseFileHeader);
  for (const auto& [name, line] : lines) text.append(line).append("\n");
  return text + "end\n";
}

}  // namespace adbproxy
