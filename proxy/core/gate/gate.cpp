#include "proxy/core/gate/gate.h"

#include <algorithm>
#include <tuple>

#include "protocol/text.h"
#include "proxy/core/loop/log.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxTurnedAway = 16;
constexpr auto kRaiseOurs = "see --max-connections";
constexpr auto kRaiseServers = "raise the adb server's file limit";
// These fit into the files that fit_to_server() leaves an adb server with the usual limit.
constexpr size_t kSparePlaces = 32;
// A job may have this many streams for as long as there is room at all.
constexpr size_t kFewStreams = 8;
// The first windows of a stream that passes from one link to another.
constexpr size_t kStreamMemory = 128 << 10;

// The last quarter is for jobs with few streams. Of that, a link's next connection may need some.
bool is_within_share(size_t streams, size_t room, size_t whole) {
  return room >= (streams <= kFewStreams ? whole / 16 : whole / 4 + streams / 2);
}

Task<> tell_why(BufferedStream connection, Error reason, bool is_forbidden, Gate::Reword reword) {
  Gate::TurnedAway last{std::move(connection), std::move(reason), is_forbidden};
  // It may be cancelled to make room, and the peer then still gets its reason.
  ScopeExit at_least([&] {
    if (!last.words.empty()) last.peer.stream->send(last.words);
  });
  Deadline deadline = after(500ms);
  if (last.peer.unread.empty()) std::ignore = co_await last.peer.fill(deadline);
  if (reword) co_await reword(last, deadline);
  if (contains(last.peer.unread, ":track-devices")) co_await sleep_for(kTrackerPause);
  co_await last.peer.finish(std::exchange(last.words, ""), 1s);
}

}  // namespace

Gate::Gate(std::vector<Network> allowed, size_t max_connections, bool trace)
    : allowed_(std::move(allowed)),
      max_connections_(max_connections),
      connections_("connections", kRaiseOurs, max_connections),
      spare_("connections", kRaiseOurs, kSparePlaces),
      waits_("waiting requests", kRaiseServers, SIZE_MAX),
      trace_(trace) {}

bool Gate::allows(const Ip& peer) const {
  return any_contains(allowed_, peer) || any_contains(allowed_, peer.client());
}

Result<Admission> Gate::admit(const Ip& peer) {
  if (allows(peer)) return admit_for({peer.client()});
  return refuse(Refusal::address, peer.text(),
                error("{} is not among the addresses in --allow", peer.text()));
}

Result<Admission> Gate::admit_for(const Client& client) {
  auto slot = connections_.take(client);
  if (!slot) return refuse(Refusal::limit, client.address.text(), slot.error());
  admitted_++;
  return Admission(*this, std::move(*slot), client.address);
}

Result<Admission> Gate::admit_on_link(const Client& caller) {
  Client client{caller.address.client(), caller.user, {}, caller.key};
  Budget& budget = memory_budget();
  auto slot = budget.room_for_clients() > 0 ? connections_.take(client) : budget.refusal();
  auto spare = slot ? Result<Quota::Slot>() : spare_.take(client);
  if (!spare) return refuse(Refusal::limit, client.address.text(), slot.error());
  admitted_++;
  return Admission(*this, std::move(slot ? *slot : *spare), client.address);
}

Result<std::unique_ptr<Budget::Charge>> Gate::admit_unfinished(std::string_view unread) {
  constexpr size_t kShort = 1 << 10;
  auto size =
      unread.size() < 4 ? 0xffff : parse_number<size_t>(unread.substr(0, 4), 16).value_or(0);
  if (size <= kShort || unread.size() >= 4 + size) return std::unique_ptr<Budget::Charge>();
  size_t memory = 2 * size;  // a string grows by doubling
  // They never take the last room of those who finish their requests.
  if (memory_budget().room_for_clients() < memory_budget().total() / 8 + memory)
    return memory_budget().refusal();
  auto charge = std::make_unique<Budget::Charge>(memory_budget(), Budget::For::need);
  charge->set(memory);
  return charge;
}

Status Gate::admit_wait(Admission& admission) {
  auto slot = waits_.take_beside(admission.slot_);
  if (!slot) return slot.error();
  admission.wait_slot_ = std::move(*slot);
  return {};
}

// This leaves the server an eighth of its files, for its devices and our own requests.
void Gate::fit_to_server(std::optional<size_t> files) {
  waits_.resize(files ? *files / 12 : SIZE_MAX, kRaiseServers);
  size_t room = files ? *files / 8 * 5 : SIZE_MAX;
  if (room >= max_connections_) return connections_.resize(max_connections_, kRaiseOurs);
  connections_.resize(room, kRaiseServers);
  log::warn("the adb server may open only {} files, so connections are limited to {}",
            files.value_or(0), room);
}

void Gate::evict(const Eviction& eviction) {
  for (auto& [use, traffic] : uses_) {
    if (eviction.hits(use.client, use.serial)) traffic.evictions++;
  }
}

Error Gate::refuse(Refusal kind, std::string_view client, Error reason) {
  refusals_[static_cast<size_t>(kind)]++;
  // Each kind is a topic of its own, so that none crowds the others out of the log.
  log::write(log::Level::warn, kRefusalNames[static_cast<size_t>(kind)],
             fmt::format("refused {}: {}", client, reason.text));
  return reason;
}

// The oldest makes room, so that silent peers cannot keep a health check out.
void Gate::turn_away(BufferedStream connection, const Ip& peer, Error reason, Reword reword) {
  turning_away_.remove_if([](const Task<>& task) { return task.done(); });
  if (turning_away_.size() == kMaxTurnedAway) turning_away_.pop_front();
  turning_away_.push_back(
      tell_why(std::move(connection), std::move(reason), !allows(peer), std::move(reword)));
}

Admission::Admission(Gate& gate, Quota::Slot slot, const Ip& client)
    : gate_(&gate), slot_(std::move(slot)), client_(client) {
  if (gate.trace_ || log::enabled(log::Level::detail)) {
    trace_ = std::make_unique<Trace>(gate.admitted_, client.text(), gate.trace_);
  }
}

Admission::~Admission() {
  if (slot_ && use_ != nullptr) end_use();
}

void Admission::end_use() {
  if (is_stream_) {
    gate_->traffic_.streams--;
    use_->second.streams--;
    if (gate_->traffic_.streams == 0) gate_->drained_.notify();
  }
  if (--use_->second.admissions == 0) gate_->uses_.erase(gate_->uses_.find(use_->first));
}

Status Admission::move_to(Quota& quota) {
  if (memory_budget().is_spent()) return memory_budget().refusal();
  auto slot = quota.take_beside(slot_);
  if (!slot) return slot.error();
  slot_ = std::move(*slot);
  return {};
}

void Admission::use(const Client& client, std::string_view serial) {
  if (use_ != nullptr && use_->first.serial == serial && use_->first.client == client) return;
  if (use_ != nullptr) end_use();
  use_ = &*gate_->uses_.try_emplace({client, std::string(serial)}).first;
  use_->second.admissions++;
  evictions_ = use_->second.evictions;
}

Status Admission::take_share(const Client& client, std::string_view serial) {
  use(client, serial);
  size_t streams = use_->second.admissions;
  // A proxy's own tracker lasts, so it must leave spare places for heartbeats.
  bool is_proxys_tracker = serial.empty() && streams == 1;
  if (is_proxys_tracker && (!is_spare() || gate_->spare_.room_beside(slot_) >= kSparePlaces / 2))
    return {};
  Budget& budget = memory_budget();
  if (!is_within_share(streams, budget.room_for_clients() / kStreamMemory,
                       budget.total() / kStreamMemory))
    return budget.refusal();
  Quota& connections = gate_->connections_;
  if (Status moved = is_spare() ? move_to(connections) : Status{}; !moved) return moved;
  if (is_within_share(streams, connections.room_beside(slot_), connections.share_beside(slot_)))
    return {};
  return error("{}connections for one job: it has {}, and the rest are kept for others; {}",
               kTooMany, streams - 1, connections.advice());
}

void Admission::open(const Client& client, std::string_view serial, std::string_view service) {
  use(client, serial);
  is_stream_ = true;
  use_->second.streams++;
  gate_->traffic_.streams++;
  if (trace_) trace_->opened(client.user, serial, service);
}

void Admission::count(Direction direction, size_t size, std::string_view sample) {
  gate_->traffic_.bytes[direction] += size;
  if (use_ != nullptr) use_->second.bytes[direction] += size;
  if (trace_) trace_->stream(direction, size, sample);
}

void Admission::end(std::string_view how) {
  if (trace_) trace_->ended(how);
}

}  // namespace adbproxy
