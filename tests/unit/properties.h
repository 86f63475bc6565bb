// What must hold for each parser on any input. The unit tests feed these with seeded mutations of
// the samples in parsers.h, and `make fuzz` with libFuzzer's.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string>
#include <tuple>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/rule_command.h"
#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/lab/common/amounts.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/console/commands.h"
#include "proxy/lab/device/allowed_targets.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/port_map.h"
#include "proxy/lab/fleet/list_answers.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/multiplexer.h"
#include "proxy/lab/link/requests.h"
#include "proxy/lab/link/services.h"
#include "proxy/lab/status/escape.h"
#include "proxy/lab/tls/key.h"
#include "tests/unit/drivers.h"
#include "tests/unit/link_end.h"

namespace adbproxy::properties {

using namespace std::string_literals;

template <std::string (*read)(Input, size_t)>
bool same_in_any_split(Input input) {
  std::string whole = read(input, input.size());
  return std::ranges::all_of(std::array<size_t, 2>{1, 11},
                             [&](size_t step) { return read(input, step) == whole; });
}

// What the emulator would make of a line, by arithmetic in place of its buffer.
inline std::string as_the_emulator_reads(std::string line) {
  std::erase(line, '\r');
  if (!line.empty()) line.erase(0, (line.size() - 1) / kLongestConsoleLine * kLongestConsoleLine);
  return line.substr(0, line.find('\0'));
}

// We see the emulator's lines. It reads what we pass on as we did, and as nothing that it must not
// do.
inline bool console(Input input) {
  std::string lines;
  for (Input rest = input; contains(rest, "\n"); rest = cut(rest, '\n').second) {
    std::string line = as_the_emulator_reads(std::string(cut(rest, '\n').first));
    lines += line + '\n';
    auto verb = check_console_line(line);
    if (!verb) {
      std::string refusal = console_failure(verb.error());
      if (!ends_console_answer(refusal) || refusal.find('\n') != refusal.size() - 1) return false;
      continue;
    }
    if (*verb != ConsoleVerb::pass_on) continue;
    if (console_lines_in(line + '\n', 100) != line + '\n') return false;
    std::string words;
    for (Input word : split(line, ' ')) words += std::string(word) + ' ';
    for (Input harmful :
         {"kill ", "auth ", "redir ", "qemu ", "network capture ", "avd snapshot "}) {
      if (words.starts_with(harmful)) return false;
    }
  }
  return console_lines_in(input, input.size()) == lines &&
         same_in_any_split<console_lines_in>(input);
}

inline bool request(Input input) {
  auto parsed = classify(input);
  if (is_device_service(input)) return parsed && parsed->kind == Request::Kind::service;
  if (!parsed || parsed->kind == Request::Kind::service) return true;
  if (auto wait = parse_wait(*parsed); wait && wait->states.empty()) return false;
  if (parsed->selector.by == Selector::By::serial) {
    DeviceInfo named{1, parsed->selector.serial, "device", "", "", ""};
    if (named.has_serial() && !matches(named, parsed->selector)) return false;
  }
  // The pick that we write for a selector means that selector again.
  const Selector& first = parsed->selector;
  std::string pick = first.request();
  auto again = classify(pick);
  return input.ends_with(parsed->command) && input.find('\0') == npos && again &&
         again->selector.by == first.by && again->selector.serial == first.serial &&
         again->selector.id == first.id;
}

inline bool rule_command(Input input) {
  std::ignore = parse_rule_list(input);
  AllowedTargets targets;
  targets.apply(input, true);
  auto command = parse_rule_command(input);
  return !command || (command->text() == input &&
                      (command->verb != RuleCommand::Verb::add || targets.allows(command->target)));
}

inline bool socket_spec(Input input) {
  auto spec = parse_socket_spec(input);
  return spec ? contains(input, spec->name) : !spec.error().text.empty();
}

inline bool device_list(Input input) {
  return std::ranges::all_of(parse_device_list(input), [](const DeviceInfo& device) {
    std::string banner = device_banner(device, device.serial, {});
    return std::ranges::count(banner, ';') == 3 && std::ranges::count(banner, ':') == 2 &&
           banner.size() <= kMinPayload && printable(device.state) == device.state;
  });
}

inline bool link(Input input) {
  LinkMessage message = parse_link_message(input);
  if (parse_link_message(message.text()).text() != message.text()) return false;
  auto parsed = parse_link_request(input);
  if (!parsed) return true;
  auto again = parse_link_request(parsed->text().substr(5));
  return again && again->text() == parsed->text();
}

// Whatever a peer sends, no stream holds more than its credit, its pieces do not matter, and all
// windows are given back.
inline bool resumable_link(Input input) {
  LinkEnd whole(Multiplexer::Role::accepts);
  LinkEnd bytewise(Multiplexer::Role::accepts);
  bool is_taken = static_cast<bool>(whole.hear(input));
  auto takes = [&](char byte) { return static_cast<bool>(bytewise.hear({&byte, 1})); };
  if (is_taken != std::ranges::all_of(input, takes)) return false;
  for (uint32_t id : whole.mux.take_news()) {
    MuxStream* stream = whole.mux.find(id);
    if (stream == nullptr) continue;
    if (stream->unread() > 4 << 20 || whole.read(*stream) != bytewise.read(*bytewise.mux.find(id)))
      return false;
    whole.mux.close(*stream);
  }
  return whole.budget.used() == whole.mux.stream_count() * kFirstWindow;
}

inline bool keys_file(Input input) {
  KeysFile file = parse_keys_file(input);
  auto has_number = [](const Error& why) {
    return parse_number<int>(cut(why.text, ':').first) > 0;
  };
  return std::ranges::all_of(file.bad_lines, has_number) &&
         std::ranges::none_of(file.keys, [](const PublicKey& key) {
           return key.signed_token(std::string(kAuthTokenSize, 'x'), std::string(256, 'y'));
         });
}

// Any serial can be added to any readable map, and nothing else changes.
inline bool port_map(Input input) {
  auto before = parse_port_map(input);
  if (!before) return parse_number<int>(cut(before.error().text, ':').first) > 0;
  std::string serial = std::string(input.substr(input.size() / 2)) + "new";
  std::reverse(serial.begin(), serial.end());
  if (std::ranges::count(*before, 4242, &PortsBySerial::value_type::second) > 0) return true;
  if (!before->emplace(serial, 4242).second) return true;
  auto after = parse_port_map(*append_to_port_map(input, serial, 4242));
  return after && *after == *before;
}

// A bad line is named by its number, and the rest means the same when it is written out plainly.
inline bool labels(Input input) {
  auto read = parse_labels(input);
  if (!read) return parse_number<int>(cut(read.error().text, ':').first) > 0;
  for (const Error& bad : read->bad_lines) {
    if (parse_number<int>(cut(bad.text, ':').first) <= 0) return false;
  }
  for (const auto& [serial, labels] : read->by_serial) {
    auto again = parse_labels("A " + labels.names + "\r\n");
    if (again->bad_lines.empty() && again->by_serial.at("A").names != labels.names) return false;
    if (lowercase(labels.names) != labels.names || contains(labels.comment, "\n")) return false;
  }
  return true;
}

inline bool lease(Input input) {
  Form form = Form::parse(input);
  if (Form::parse(form.text()).fields != form.fields || printable(form.text()) != form.text())
    return false;
  if (auto news = LeaseStatus::parse(form, 0);
      news && (LeaseStatus::parse(news->form("t", 0), 0)->serials != news->serials ||
               LeaseStatus::parse(news->form("t", 0), 0)->ends != news->ends))
    return false;
  auto file = LeaseFile::parse(LeaseFile::text({{"only", "a=b&" + form.text()}}));
  if (!file->whole || file->records.size() != 1) return false;
  std::ignore = LeaseFile::parse(input);
  Form passed_on;
  JobReport::parse(form).add_to(passed_on);
  if (!JobReport::parse(form).text().starts_with(JobReport::parse(passed_on).text())) return false;
  auto ask = LeaseRequest::parse(form, 0);
  return !ask || LeaseRequest::parse(ask->form(), 0)->form().text() == ask->form().text();
}

// Each want that is read means the same to the lab that it is sent to.
inline bool want(Input input) {
  auto [text, output] = cut(input, '\n');
  std::vector<Want> wants;
  if (Status added = add_wants(wants, text); !added) return !added.error().text.empty();
  Properties properties(output);
  return std::ranges::all_of(wants, [&](const Want& one) {
    std::ignore = one.accepts(properties.get(one.key));
    std::vector<Want> again;
    return add_wants(again, one.text()) && again.size() == 1 && again[0].text() == one.text() &&
           !one.accepts("") && (list_has("abi,label", one.key) || one.accepts(one.pattern));
  });
}

// No time or size is so large that a clock overflows, and blanks around one change nothing.
inline bool amount(Input input) {
  std::ignore = parse_size(input);
  auto seconds = parse_seconds(input);
  return seconds == parse_seconds(fmt::format(" {}\n", input)) &&
         (!seconds || (*seconds >= 0 && *seconds < INT64_MAX / 2000));
}

// As a wire, any input is read the same in any split. As an upload, it arrives as it was sent.
inline bool cached_stream(Input input) {
  if (auto service = CachedService::parse(input);
      service && CachedService::parse(service->text())->text() != service->text())
    return false;
  CachedPair pair;
  std::string wire;
  size_t half = input.size() / 2;
  return same_in_any_split<decoded_from>(input) &&
         pair.upload({input.substr(0, half), input.substr(half)}, half % 2 == 0, 100, wire) ==
             input;
}

inline bool escape(Input input) {
  std::string shown = printable(input);
  std::string json = json_string(input);
  return printable(shown) == shown && printable(json) == json &&
         std::ranges::none_of(shown, [](unsigned char c) { return c < ' ' || c == 0x7f; }) &&
         html_text(input).find_first_of("<>\"'") == npos;
}

}  // namespace adbproxy::properties
