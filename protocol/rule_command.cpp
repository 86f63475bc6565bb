#include "protocol/rule_command.h"

#include <algorithm>

#include "protocol/text.h"

namespace adbproxy {
namespace {

using Verb = RuleCommand::Verb;

// A line break would forge a line in the list of rules.
Result<RuleCommand> checked(RuleCommand command) {
  for (const std::string& spec : {command.source, command.target}) {
    if (spec.size() > kMaxSpec) return error("a socket name is over {} bytes long", kMaxSpec);
    if (contains(spec, "\n")) return error("a socket name cannot hold a line break");
  }
  return command;
}

}  // namespace

std::string RuleCommand::text() const {
  switch (verb) {
    case Verb::add:
      return fmt::format("forward:{}{};{}", rebind ? "" : "norebind:", source, target);
    case Verb::remove: return "killforward:" + source;
    case Verb::remove_all: return "killforward-all";
    default: return "list-forward";
  }
}

Result<RuleCommand> parse_rule_command(std::string_view text) {
  if (text == "list-forward") return RuleCommand{Verb::list};
  if (text == "killforward-all") return RuleCommand{Verb::remove_all};
  if (consume(text, "killforward:")) {
    if (text.empty() || contains(text, ";")) return adb_error("bad killforward: {}", text);
    return checked({Verb::remove, std::string(text)});
  }
  if (!consume(text, "forward:")) return adb_error("not a reverse forwarding command");
  bool rebind = !consume(text, "norebind:");
  auto [source, target] = cut(text, ';');
  if (source.empty() || target.empty() || target.starts_with('*') || contains(target, ";")) {
    return adb_error("bad forward: {}", text);
  }
  return checked({Verb::add, std::string(source), std::string(target), rebind});
}

Error cannot_rebind() {
  return adb_error("cannot rebind existing socket").as(Error::Kind::cannot_rebind);
}

Error listener_not_found(std::string_view source) {
  return adb_error("listener '{}' not found", source).as(Error::Kind::not_found);
}

bool RuleList::has(const std::string& source, std::string_view target) const {
  auto [first, last] = rules.equal_range(source);
  return std::any_of(first, last, [&](const auto& rule) { return rule.second == target; });
}

bool RuleList::leads_to(std::string_view target) const {
  return std::ranges::any_of(rules, [&](const auto& rule) { return rule.second == target; });
}

Result<RuleList> parse_rule_list(std::string_view text) {
  // Past 64 KiB the device writes a length of five digits, and we get a scrap.
  if (!text.empty() && !text.ends_with('\n'))
    return error("the device's list of reverses is cut off");
  RuleList list{{}, {}, text.size()};
  for (std::string_view line : split(text, '\n')) {
    auto [transport, specs] = cut(line, ' ');
    // A source may hold spaces. The targets that we hand out never do.
    size_t space = specs.rfind(' ');
    if (space == npos) continue;
    list.transport = transport;
    list.rules.emplace(specs.substr(0, space), specs.substr(space + 1));
  }
  return list;
}

}  // namespace adbproxy
