#include "proxy/lab/cli/options.h"

#include <algorithm>
#include <array>
#include <bit>
#include <filesystem>
#include <tuple>

#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {
namespace {

using Value = std::string_view;

// Who may connect without --allow. The last is where VPNs such as Tailscale put their hosts.
constexpr Value kPrivateNetworks =
    "127.0.0.0/8 ::1 10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 fc00::/7 169.254.0.0/16 fe80::/10 "
    "100.64.0.0/10";
constexpr size_t kHelpColumn = 28;
constexpr std::array kActionNames = {"adbproxy", "adbproxy run", "adbproxy devices"};

// For each action, around its flags. The last two fit a screen of 24 by 80.
constexpr std::array kHelps = {
    R"(Usage: adbproxy [OPTION]...      share devices, or use those of labs
       adbproxy run --help       lease devices while a command runs
       adbproxy devices --help   show the labs' devices, holders and queue

{}
On a lab host:             adbproxy -l 0.0.0.0:5038 -u 127.0.0.1:5037
For plain adb to see labs: adbproxy -l 5037 --lab east,west
ADDR is HOST:PORT, [IPv6]:PORT, PORT or localfilesystem:PATH. See adbproxy(1).
)",
    R"(Usage: adbproxy run [OPTION]... [-- COMMAND]...
Leases devices while COMMAND or a shell runs. ADBPROXY_LABS stands for --lab.

{}
  adbproxy run --lab east --want sdk=34+ --wait 30m -- ./gradlew connectedCheck
It exits as COMMAND did, or with 75 if the lab fails it. See adbproxy-run(1).
)",
    R"(Usage: adbproxy devices [OPTION]...
Shows the devices, holders and queue of --lab, of ADBPROXY_LABS or of this host.

{}
  adbproxy devices --lab east,west
)"};

// A CI secret is soon put where a file's name belongs. Messages repeat values, and a job's name and
// wants go to the lab, so such a value must get no further. The marks are PEM's, then those of an
// RSA key's bare base64, and of a PEM file that was encoded again.
bool is_private_key(Value text) {
  auto is_there = [&](Value mark) { return contains(text, mark); };
  return any_item("-----BEGIN,PRIVATE KEY,BgkqhkiG9w0BAQEFAAS,IBAAKCA,LS0tLS1CRUdJT", is_there);
}

Error misplaced_key(Value where) {
  const char* advice = "give its file, or a pipe as in --identity <(printenv ADB_KEY)";
  return error("{} holds a private key, which is not shown here; {}", where, advice);
}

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

// `where` is the flag as it was typed, or the variable that stands for it.
Status apply_flag(Options& options, Value name, Value where, Value value) {
  const Flag& flag = *std::ranges::find(kFlags, name, &Flag::name);
  if (is_private_key(value)) return misplaced_key(where);
  bool is_path = flag.value == "FILE" || flag.value == "PROGRAM";
  if (is_path && !options.paths_given.insert(name).second)
    options.warnings.push_back(error("only the last {} counts", name));
  auto text = is_path ? expand_path(value) : std::string(value);
  // Only a warning, since the program may be put there later.
  if (text && flag.value == "PROGRAM" && !can_run(*text))
    options.warnings.push_back(error(
        "cannot run '{}': it must be the path of one executable file, with no arguments", *text));
  Status applied = text ? flag.apply(options, *text) : text.error();
  if (applied) return {};
  if (contains(value, "@") && value.find(':') < value.rfind('@'))
    return error("{}: no USER:PASSWORD@ is taken, and so the value is not shown", where);
  return error("{} {}: {}", where, value, applied.error().text);
}

bool is_flag(Value word) {
  auto is_it = [&](const Flag& flag) {
    return flag.name == cut(word, '=').first || flag.letter == word;
  };
  return word == "--" || (!word.empty() && std::ranges::any_of(kFlags, is_it));
}

// Takes one flag and its value off the front of `arguments`.
Status take_flag(Options& options, std::span<const Value>& arguments) {
  Value argument = trim(arguments.front());
  arguments = arguments.subspan(1);
  bool is_long = argument.starts_with("--");
  Value name = is_long ? cut(argument, '=').first : argument.substr(0, 2);
  auto flag = std::ranges::find(kFlags, name, is_long ? &Flag::name : &Flag::letter);
  if (name.empty() || flag == kFlags.end()) {
    if (is_private_key(argument)) return misplaced_key("an argument");
    if (list_has("run,devices", argument))
      return error("`{}` must come first, before the options", argument);
    return error("unknown option '{}'", argument.substr(0, argument.find_first_of("=:")));
  }
  if ((flag->actions & options.action) == 0)
    return error("{} is an option of `{}`", name, kActionNames[std::countr_zero(flag->actions)]);

  Value value = argument.substr(name.size());
  consume(value, "=");
  if (flag->value.empty() && name != argument) return error("{} takes no value", name);
  // An empty variable without quotes leaves the next flag where the value should be.
  if (!flag->value.empty() && name == argument && !arguments.empty() &&
      !is_flag(arguments.front())) {
    value = trim(arguments.front());
    arguments = arguments.subspan(1);
  }
  // A job's name is often made of variables, and has a default if they are empty.
  if (!flag->value.empty() && value.empty() && flag->name != "--name")
    return error("{} needs {}", name, flag->value);
  return apply_flag(options, flag->name, name, value);
}

// For run and devices.
Status fill_in_for_client(Options& options) {
  if (!options.own && options.upstreams.empty()) {
    Value labs = trim(from_environment("ADBPROXY_LABS"));
    if (labs.empty() && options.action == kRun)
      return error("name a lab with --lab, or in ADBPROXY_LABS");
    Status added = labs.empty() ? apply_flag(options, "--upstream", "", kThisHost)
                                : apply_flag(options, "--lab", "ADBPROXY_LABS", labs);
    if (!added) return added;
  }
  if (is_private_key(options.command.empty() ? from_environment("SHELL") : options.command.front()))
    return misplaced_key("the command's name");
  if (options.retries > 0 && options.command.empty()) return error("--retry needs a command");
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 0}};
  if (options.listen.front().kind != SocketSpec::Kind::tcp)
    return error("a job's first -l must be a TCP port");
  if (options.ask.name.empty()) options.ask.name = user_at_host().substr(0, kMaxLeaseName);
  options.ask.token = random_token();
  options.ask.job = random_token().substr(0, 16);
  options.consoles = options.action == kRun;
  if (options.log_level != log::Level::detail) options.log_level = log::Level::warn;
  return {};
}

Status check_companions(const Options& options) {
  const LeaseSettings& leases = options.leases;
  if (leases.file.empty() && (leases.longest || !leases.reset.empty()))
    return error("--max-lease and --reset need --leases");
  if (leases.file.empty() && (!leases.check.empty() || !leases.labels.empty()))
    return error("--check and --labels need --leases");
  if (leases.file.empty() && !leases.recover.empty()) return error("--recover needs --leases");
  if (options.leases.longest == 0s) return error("--max-lease must be above 0");
  if (options.consoles && (!options.leases.file.empty() || !options.port_map.empty()))
    return error("--consoles is for a desk; with --leases or --port-map, names must not change");
  if (options.tls && options.keys.empty()) return error("--tls needs --keys");
  if (options.listen_tls.empty() && std::ranges::any_of(options.upstreams, &Destination::joins))
    return error("a lab without an address joins a hub, which needs --listen-tls");
  if (!options.listen_tls.empty() && options.keys.empty())
    return error("--listen-tls needs --keys");
  if (!options.device_ports && options.listen_tls.empty() && !options.keys.empty())
    return error("--keys needs --device-ports or --listen-tls");
  if (!options.device_ports && options.tls)
    return error("--tls is for --device-ports; --listen-tls needs no such flag");
  if (!options.device_ports && !options.port_map.empty())
    return error("--port-map needs --device-ports");
  return {};
}

Status fill_in_defaults(Options& options) {
  bool is_variable_set = !trim(from_environment("ADBPROXY_LABS")).empty();
  if (options.action == kServe && is_variable_set && options.upstreams.empty())
    options.warnings.push_back(error("only run and devices read ADBPROXY_LABS; give it to --lab"));
  if (options.listen.empty()) options.listen = {{SocketSpec::Kind::tcp, "127.0.0.1", 5038}};
  if (!options.own && options.upstreams.empty())
    std::ignore = apply_flag(options, "--upstream", "", "127.0.0.1:5037");
  if (options.own) {
    if (std::ranges::count(options.upstreams, kOwnLab, &Destination::lab) > 0)
      return error("the name {} is taken by -u", kOwnLab);
    options.upstreams.insert(options.upstreams.begin(), *options.own);
  }
  if (options.device_host.name.empty() && options.listen.front().kind == SocketSpec::Kind::tcp)
    options.device_host = options.listen.front();
  if (!options.allow.empty()) return {};
  return apply_flag(options, "--allow", "", kPrivateNetworks);
}

}  // namespace

Result<Options> parse_options(std::span<const std::string_view> arguments) {
  Options options;
  options.help = !arguments.empty() && arguments.front() == "help";
  if (options.help) arguments = arguments.subspan(1);
  if (!arguments.empty() && (arguments.front() == "run" || arguments.front() == "devices")) {
    options.action = arguments.front() == "run" ? kRun : kDevices;
    arguments = arguments.subspan(1);
  }
  while (!arguments.empty()) {
    if (options.action == kRun &&
        (arguments.front() == "--" || !arguments.front().starts_with('-'))) {
      options.command.assign(arguments.begin() + (arguments.front() == "--" ? 1 : 0),
                             arguments.end());
      break;
    }
    if (auto taken = take_flag(options, arguments); !taken) return taken.error();
  }
  if (options.action != kServe && !options.help && !options.version) {
    if (auto filled = fill_in_for_client(options); !filled) return filled.error();
  }
  if (auto sound = check_companions(options); !sound) return sound.error();
  if (auto filled = fill_in_defaults(options); !filled) return filled.error();
  return options;
}

std::string usage(Action action) {
  std::string flags;
  for (const Flag& flag : kFlags) {
    std::string form = fmt::format("  {:2}{} {} {}", flag.letter, flag.letter.empty() ? ' ' : ',',
                                   flag.name, flag.value);
    if (form.size() > kHelpColumn - 2) form += '\n' + std::string(kHelpColumn, ' ');
    if ((flag.actions & action) != 0)
      flags += fmt::format("{:{}}{}\n", form, kHelpColumn, flag.help);
  }
  return fmt::format(fmt::runtime(kHelps.at(std::countr_zero<unsigned>(action))), flags);
}

}  // namespace adbproxy
