#include "proxy/core/server/flags.h"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>

#include "protocol/text.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

constexpr size_t kHelpColumn = 28;

// No shell expands the ~ in --identity=~/key, or anything in a unit's flags.
Result<std::string> expand_path(Value path) {
  if (Value home = from_environment("HOME"); !home.empty() && consume(path, "~/"))
    return fmt::format("{}/{}", home, path);
  if (path.find_first_of("~$") == 0) return error("no shell has expanded this; give the full path");
  return std::string(path);
}

bool can_run(const std::string& program) {
  Value folders = contains(program, "/") ? "." : from_environment("PATH");
  return std::ranges::any_of(
      split(folders.empty() ? "/usr/bin:/bin" : folders, ':'), [&](Value in) {
        auto path = std::filesystem::path(in) / program;  // an absolute one stays as it is
        std::error_code unreadable;
        return access(path.c_str(), X_OK) == 0 &&
               std::filesystem::is_regular_file(path, unreadable);
      });
}

}  // namespace

// The marks are PEM's, then those of an RSA key's bare base64, and of a PEM file that was encoded
// again.
Status refuse_private_key(Value where, Value value) {
  auto is_there = [&](Value mark) { return contains(value, mark); };
  if (!any_item("-----BEGIN,PRIVATE KEY,BgkqhkiG9w0BAQEFAAS,IBAAKCA,LS0tLS1CRUdJT", is_there))
    return {};
  const char* advice = "give its file, or a pipe as in --identity <(printenv ADB_KEY)";
  return error("{} holds a private key, which is not shown here; {}", where, advice);
}

std::function<Status(Value)> store_in(bool& option) {
  return [&option](Value /*none*/) { return option = true, Status{}; };
}

std::function<Status(Value)> store_in(std::string& option) {
  return [&option](Value text) { return option = text, Status{}; };
}

std::function<Status(Value)> for_each_item(std::function<Status(Value)> add) {
  return [add](Value text) {
    auto items = split_at_any(text, ", \t\r\n");
    Status added = items.empty() ? error("the list is empty") : Status{};
    for (size_t i = 0; i < items.size() && added; i++) added = add(items[i]);
    return added;
  };
}

Status FlagReader::apply(Value name, Value where, Value value) {
  const Flag& flag = *std::ranges::find(flags_, name, &Flag::name);
  if (Status harmless = refuse_private_key(where, value); !harmless) return harmless;
  bool is_path = flag.value == "FILE" || flag.value == "PROGRAM";
  if (is_path && !paths_given_.insert(flag.name).second)
    warnings_.push_back(error("only the last {} counts", name));
  auto text = is_path ? expand_path(value) : std::string(value);
  // Only a warning, since the program may be put there later.
  if (text && flag.value == "PROGRAM" && !can_run(*text))
    warnings_.push_back(error(
        "cannot run '{}': it must be the path of one executable file, with no arguments", *text));
  Status applied = text ? flag.apply(*text) : text.error();
  if (applied) return {};
  if (contains(value, "@") && value.find(':') < value.rfind('@'))
    return error("{}: no USER:PASSWORD@ is taken, and so the value is not shown", where);
  return error("{} {}: {}", where, value, applied.error().text);
}

bool FlagReader::is_flag(Value word) const {
  auto is_it = [&](const Flag& flag) {
    return flag.name == cut(word, '=').first || flag.letter == word;
  };
  return word == "--" || (!word.empty() && std::ranges::any_of(flags_, is_it));
}

Status FlagReader::take(std::span<const Value>& arguments) {
  Value argument = trim(arguments.front());
  arguments = arguments.subspan(1);
  bool is_long = argument.starts_with("--");
  Value name = is_long ? cut(argument, '=').first : argument.substr(0, 2);
  auto flag = std::ranges::find(flags_, name, is_long ? &Flag::name : &Flag::letter);
  if (name.empty() || flag == flags_.end()) {
    if (Status harmless = refuse_private_key("an argument", argument); !harmless) return harmless;
    return error("unknown option '{}'", argument.substr(0, argument.find_first_of("=:")));
  }
  if (!flag->other_command.empty())
    return error("{} is an option of `{}`", name, flag->other_command);

  Value value = argument.substr(name.size());
  consume(value, "=");
  if (flag->value.empty() && name != argument) return error("{} takes no value", name);
  // An empty variable without quotes leaves the next flag where the value should be.
  if (!flag->value.empty() && name == argument && !arguments.empty() &&
      !is_flag(arguments.front())) {
    value = trim(arguments.front());
    arguments = arguments.subspan(1);
  }
  // A TEXT is often made of variables, and has a default if they are empty.
  if (!flag->value.empty() && value.empty() && flag->value != "TEXT")
    return error("{} needs {}", name, flag->value);
  return apply(flag->name, name, value);
}

std::string FlagReader::help() const {
  std::string text;
  for (const Flag& flag : flags_) {
    std::string form = fmt::format("  {:2}{} {} {}", flag.letter, flag.letter.empty() ? ' ' : ',',
                                   flag.name, flag.value);
    if (form.size() > kHelpColumn - 2) form += '\n' + std::string(kHelpColumn, ' ');
    if (flag.other_command.empty()) text += fmt::format("{:{}}{}\n", form, kHelpColumn, flag.help);
  }
  return text;
}

}  // namespace adbproxy
