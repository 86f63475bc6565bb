#include "proxy/core/rules/device_rules.h"

#include <tuple>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

using Verb = RuleCommand::Verb;

// No socket has such a name, so the device refuses it, while the server's table keeps it.
constexpr std::string_view kPinPrefix = "adbproxy-hold-";

// Leaves room for one more line in a reply that can still be framed.
constexpr size_t kMaxListSize = kMaxFrameText - 3 * kMaxSpec;

DeviceRules::DeviceRules(DeviceAccess& access, DevicePtr device, Patience patience,
                         const RuleList& ours)
    : access_(access),
      device_(std::move(device)),
      patience_(std::move(patience)),
      guards_server_(device_->upstream->server() != nullptr),
      ours_{ours.transport, {}} {
  for (const auto& [source, target] : ours.rules) ours_.rules.emplace(spelling_of(source), target);
}

// `tcp:00` means the same to the device as `tcp:0`, but is another key in the server's table. So it
// spares the entry of a `tcp:0` that was made without us.
std::string DeviceRules::spelling_of(const std::string& source) const {
  return source == "tcp:0" && guards_server_ ? "tcp:00" : source;
}

Task<DeviceRules::Answer> DeviceRules::send(RuleCommand command) {
  DeviceRequest request{"reverse:" + command.text(), patience_};
  auto call = co_await access_.request(device_, request);
  if (!call) co_return call.error();
  Answer answer = co_await read_answer(*call, command, patience_);
  // The next adbproxy words its own failures as the device's answer.
  if (!answer || !*answer) access_.note_bad_reply(device_);
  co_return answer;
}

Task<DeviceRules::Answer> DeviceRules::read_answer(UpstreamConnection& call,
                                                   const RuleCommand& command, Patience patience) {
  if (auto opened = co_await call.read_status(after(kServerTime)); !opened)
    co_return opened.error();
  BufferedStream& peer = call.peer();
  if (peer.unread.empty()) std::ignore = co_await peer.fill(patience);
  if (peer.unread.empty() && !peer.ended) co_return error("the device does not answer");
  Deadline deadline = after(patience.least);
  // Only a list comes without OKAY. adb writes its length in lower case.
  if (command.verb != Verb::list || peer.unread.starts_with("F")) {
    auto status = co_await call.read_status(deadline);
    if (!status && status.error().is_answer()) co_return Result<std::string>(status.error());
    if (!status) co_return status.error();
  }
  auto text = co_await call.read_text(deadline);
  if (text) co_return Answer(text);
  if (peer.ended && command.verb != Verb::list) co_return Result<std::string>();
  co_return text.error();
}

Task<Result<RuleList>> DeviceRules::list() {
  if (guards_server_) {
    auto features = co_await access_.features_of(device_);
    if (!features) co_return features.error();
    if (!list_has(*features, "shell_v2")) co_return ours_;
  }
  RuleCommand command{Verb::list};
  auto answer = co_await send(command);
  if (!answer) co_return answer.error();
  if (!*answer) co_return answer->error();
  co_return parse_rule_list(**answer);
}

Task<Status> DeviceRules::pin(std::string target) {
  RuleCommand command{Verb::add, std::string(kPinPrefix) + target, target};
  auto answer = co_await send(command);
  co_return answer ? Status{} : answer.error();
}

Task<> DeviceRules::unpin(std::string target) {
  auto now = co_await list();
  if (!now || now->leads_to(target)) co_return;
  std::ignore = co_await remove_source(std::string(kPinPrefix) + target);
}

Task<Result<std::string>> DeviceRules::add(RuleCommand command,
                                           std::function<bool(std::string_view)> is_abandoned) {
  if (command.source.starts_with(kPinPrefix)) {
    co_return adb_error("cannot bind listener: unknown socket specification:{}", command.source);
  }
  if (!guards_server_) {
    auto answer = co_await send(command);
    co_return answer ? *answer : answer.error();
  }
  command.source = spelling_of(command.source);

  auto before = co_await list();
  if (!before) co_return before.error();
  auto occupant = before->rules.extract(command.source);
  if (occupant) {
    if (!command.rebind && !is_abandoned(occupant.mapped())) co_return cannot_rebind();
    command.rebind = true;
    if (auto pinned = co_await pin(occupant.mapped()); !pinned) co_return pinned.error();
  }
  if (before->size > kMaxListSize) co_return error("the device has too many reverses; remove some");
  if (auto pinned = co_await pin(command.target); !pinned) co_return pinned.error();
  auto answer = co_await send(command);
  if (!answer) co_return answer.error();

  if (*answer && occupant) {
    ours_.rules.erase(command.source);
    co_await unpin(occupant.mapped());
  } else if (!*answer) {
    // A refused request stays in the server's table too. Removing it must not close another's
    // socket.
    bool taken = occupant || answer->error().kind == Error::Kind::cannot_rebind;
    if (!taken) std::ignore = co_await remove_source(command.source);
    co_await unpin(command.target);
  }
  co_return *answer;
}

Task<Status> DeviceRules::remove(std::string source, std::string target) {
  source = spelling_of(source);
  auto before = co_await list();
  if (!before) co_return before.error();
  bool is_ours = before->has(source, target);
  if (is_ours) {
    auto answer = co_await remove_source(source);
    if (!answer) co_return answer.error();
    if (!*answer) co_return answer->error();
    ours_.rules.erase(source);
  }
  if (guards_server_) co_await unpin(target);
  co_return is_ours ? Status{} : listener_not_found(source == "tcp:00" ? "tcp:0" : source);
}

}  // namespace adbproxy
