#include "proxy/lab/console/consoles.h"

#include <unistd.h>

#include <cerrno>
#include <functional>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/device_list.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/rules/forwards.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/console/commands.h"
#include "proxy/lab/link/cause.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/services.h"

namespace adbproxy {
namespace {

constexpr Duration kConsoleTime = 10s;
constexpr size_t kLongestAnswer = 256 << 10;
constexpr size_t kMaxConsolePorts = 512;
constexpr PortRange kPortsOfRealEmulators{5554, 5683};

// Sends `lines`, and reads one answer. The emulator spins while it cannot write, so it gets no
// command before we have taken all that it said to the last. A few commands, such as `fold`, say
// nothing when they fail.
Task<Result<std::string>> ask_emulator(BufferedStream& emulator, std::string lines) {
  Deadline deadline = after(kConsoleTime);
  Status talking = co_await emulator.write(lines, deadline);
  while (talking && !ends_console_answer(emulator.unread)) {
    if (emulator.unread.size() > kLongestAnswer) co_return error("the console's answer has no end");
    talking = co_await emulator.fill(deadline);
  }
  if (!talking) co_return talking.error().within("the emulator's console did not answer");
  co_return std::exchange(emulator.unread, {});
}

// Stands between one client and an emulator's console, until either leaves.
Task<> filter_console(Gate& gate, BufferedStream client, BufferedStream emulator,
                      Admission admission) {
  ConsoleReader reader;
  std::string who = admission.client().text();
  bool is_first = true;
  Result<std::string> answer = std::string(kConsoleWelcome);
  while (answer && !client.ended && !emulator.ended) {
    auto written = co_await client.write(*answer, after(kRequestTime));
    if (!written || admission.is_evicted()) co_return;
    answer = std::string();
    auto line = reader.take_line(client.unread);
    if (!line) {
      Task<Status> typing = client.fill(Deadline::never);
      Task<Status> leaving = emulator.fill(Deadline::never);
      co_await FirstOf(Deadline::never, typing, leaving);
      emulator.unread.clear();  // nobody asked for it
      continue;
    }
    auto verb = check_console_line(*line);
    if (!verb) {
      answer = console_failure(gate.refuse(Refusal::policy, who, verb.error()));
    } else if (*verb == ConsoleVerb::quit) {
      break;
    } else if (*verb == ConsoleVerb::auth) {
      answer = std::string(kConsoleWelcome);
    } else {
      answer = co_await ask_emulator(emulator, *line + '\n');
      // `adb emu` prints only what follows the second OK, even if it had no token to log in with.
      // It is known by the `quit` that comes with its command. Others must get no such extra OK.
      if (answer && is_first && client.unread == "quit\n") answer->insert(0, "OK\r\n");
    }
    is_first = false;
  }
  std::string last_words = answer ? "" : console_failure(answer.error());
  co_await client.finish(last_words);
}

// Whether an upstream is an adb server on this host, so that its emulators' consoles are too.
bool is_own_server(const Upstream& upstream) {
  return upstream.server() != nullptr && upstream.server()->is_on_this_host();
}

// A proxy's word for its emulator `serial` having no console. A hub has its labs' names in front.
std::string gap_at(std::string_view serial) {
  return fmt::format("no-console:{}", serial.substr(0, serial.rfind("emulator-")));
}

// Expo looks for the word in all of a device's line, and some system images have it in their names.
void hide_word_emulator(std::string& text) {
  for (size_t at = 0; (at = text.find("emulator")) != npos;) text.replace(at, 8, "emu");
}

}  // namespace

Status Consoles::use_token_file(std::string path) {
  // The path is not shown, since it may be the token itself.
  if (access(path.c_str(), F_OK) != 0)
    return system_error(errno).within("--console-token takes the name of the token's file");
  auto take = [this](std::string_view bytes) -> Status {
    std::string_view token = trim(bytes);
    if (token.size() > 1000 || contains(token, "\n"))
      return error("1: expected only a token, as in ~/.emulator_console_auth_token");
    token_ = token;
    return {};
  };
  return token_file.emplace(std::move(path), take, "console token").load();
}

Task<Result<BufferedStream>> Consoles::log_in(uint16_t port) const {
  auto socket = co_await Socket::connect(Address(Ip::loopback4(), port), after(kConsoleTime));
  if (!socket) co_return socket.error().within("cannot connect to the emulator's console");
  BufferedStream emulator(std::move(*socket));
  auto greeting = co_await ask_emulator(emulator, "");
  if (!greeting) co_return greeting.error();
  if (!greeting->starts_with("Android Console")) co_return error("port {} is no console", port);
  if (!contains(*greeting, "Authentication required")) co_return std::move(emulator);
  auto answer = co_await ask_emulator(emulator, fmt::format("auth {}\n", token_));
  if (!answer) co_return answer.error();
  if (answer->ends_with("\nOK\r\n")) co_return std::move(emulator);
  co_return error(
      "the emulator refuses the lab's token; its --console-token file must be a copy of the "
      "~/.emulator_console_auth_token of the user who runs the emulators");
}

Task<Result<BufferedStream>> Consoles::open(Client client, DevicePtr device, Admission& admission,
                                            Patience patience) {
  admission.open(client, device->serial, kConsoleService);
  if (upstream_of(*device)->was_proxy()) {
    auto stream = co_await fleet_.open(client, device, std::string(kConsoleService), patience);
    if (stream || stream.error().from != Error::From::adb) co_return std::move(stream);
    co_return error("no console ({}); it needs an emulator that is online", stream.error().text);
  }
  if (auto allowed = fleet_.check(client, *device); !allowed) co_return allowed.error();
  auto port = console_port_of(device->origin.serial);
  if (!port) co_return error("{} is not an emulator", device->serial);
  if (!token_file || !is_own_server(*device->upstream))
    co_return error("no console; start adbproxy on the emulator's host with --console-token FILE");

  // The filter has two more descriptors, and so counts as a connection of its own.
  auto filters_own = gate_.admit_for(client);
  if (!filters_own) co_return filters_own.error();
  filters_own->use(client, device->serial);
  auto emulator = co_await log_in(*port);
  if (!emulator) co_return emulator.error();
  if (auto allowed = fleet_.use(client, device); !allowed) co_return allowed.error();

  // Behind a socket pair, the filter is a stream like any other to the relay, which then does the
  // counting, the tracing and the eviction.
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends.data()) != 0)
    co_return system_error(errno);
  tasks_.add(filter_console(gate_, BufferedStream(Socket(Fd(ends[0]))), std::move(*emulator),
                            std::move(*filters_own)));
  co_return BufferedStream(Socket(Fd(ends[1])));
}

void Consoles::give_ports() {
  fleet_.rename_by(std::bind_front(&Consoles::name_for, this));
  fleet_.observe(this);
}

// Proxies up to 0.4.0 say nothing, and are taken to have consoles.
bool Consoles::lacks_console(const DeviceKey& key) const {
  const LabUpstream& upstream = *key.first;
  if (upstream.server() != nullptr) return !token_file || !is_own_server(upstream);
  return upstream.can(gap_at(key.second));
}

std::string Consoles::gaps() const {
  std::string words;
  for (const LabUpstream& upstream : fleet_.upstreams()) {
    if (!lacks_console({&upstream, "emulator-"})) continue;
    std::string lab = upstream.lab().empty() ? "" : upstream.lab() + '.';
    append_item(words, ",", gap_at(lab));
  }
  return words;
}

std::string Consoles::name_for(const DeviceKey& key, std::string usual_name) {
  // A hub lists an emulator with its lab's name in front.
  size_t word = usual_name.rfind("emulator-");
  if (word == npos || !console_port_of(usual_name.substr(word))) return usual_name;
  if (word == 0 && is_own_server(*key.first)) return usual_name;  // its own console is here
  if (lacks_console(key)) {
    hide_word_emulator(usual_name);
    return usual_name;
  }
  Status listening = ports_.contains(key) ? Status{} : listen(key);
  if (listening) return fmt::format("emulator-{}", ports_.at(key)[0]->address().port());
  log::warn("no console port for {}: {}", usual_name, listening.error().text);
  return usual_name.replace(usual_name.rfind('-'), 1, "_");  // in which no tool finds a port
}

Status Consoles::listen(const DeviceKey& key) {
  if (ports_.size() >= kMaxConsolePorts) return error("there are {} already", kMaxConsolePorts);
  Listener::OnAccept on_accept = [this, key](Socket socket, const Ip& peer) {
    tasks_.add(serve(key, BufferedStream(std::move(socket)), peer));
  };
  // Those that we pass over stay open meanwhile, so that the kernel picks another.
  for (std::vector<std::unique_ptr<Listener>> passed_over;;) {
    auto v4 = Listener::open(Address(Ip::loopback4(), 0), on_accept);
    if (!v4) return v4.error();
    uint16_t port = (*v4)->address().port();
    // To some tools, localhost is ::1. A host without IPv6 is no reason to try another port.
    Address other_loopback(Ip::loopback6(), port);
    if (kPortsOfRealEmulators.contains(port) || try_bind(other_loopback) == EADDRINUSE) {
      passed_over.push_back(std::move(*v4));
      continue;
    }
    auto v6 = Listener::open(other_loopback, on_accept);
    ports_[key] = {std::move(*v4), v6 ? std::move(*v6) : nullptr};
    return {};
  }
}

Task<> Consoles::serve(DeviceKey key, BufferedStream connection, Ip peer) {
  auto admission = gate_.admit(peer);
  if (!admission) co_return;
  DevicePtr device = key.first->devices().with_serial(key.second);
  Result<BufferedStream> console = error("the emulator or its lab is away");
  Client client{peer.client()};
  OnEnd on_end = device ? fleet_.announce(connection, *device, kConsoleService) : nullptr;
  if (device)
    console = co_await open(client, device, *admission, while_connected(*connection.stream));
  if (console)
    co_return relays_.start(std::move(connection), std::move(*console), std::move(*admission),
                            on_end);
  if (on_end && !device->here()) on_end(device_loss());
  // `adb emu` succeeds even after KO, and tools hide its output.
  log::warn("{}: {}", fleet_.serial_of(key), console.error().text);
  relays_.close(std::move(connection), std::move(*admission), console_failure(console.error()));
}

void Consoles::devices_changed() {
  for (const DevicePtr& device : fleet_.list()) {
    if (!contains(device->origin.serial, "emulator-") || contains(device->serial, "emulator"))
      continue;
    for (std::string* text : {&device->product, &device->model, &device->device})
      hide_word_emulator(*text);
  }
  // Until its lease is granted, a job's link can list all of a lab's emulators.
  if (!fleet_.holds.is_confined({})) return;
  std::erase_if(ports_, [&](const auto& entry) {
    const DeviceKey& key = entry.first;
    DevicePtr device = key.first->devices().with_serial(key.second);
    return fleet_.holds.find(key) == nullptr && !(device && device->here());
  });
}

}  // namespace adbproxy
