#include "proxy/lease/sources.h"

#include "protocol/frame.h"
#include "proxy/loop/child.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

constexpr Duration kResetTime = 5min;
constexpr Duration kPingTime = 5s;
constexpr Duration kLabSilence = 15s;

// What a failure of the lease connection means for the leases on it.
LeaseStatus status_after(const Error& failure, const Upstream& lab) {
  using enum LeaseStatus::State;
  if (!failure.is_answer() || failure.kind == Error::Kind::busy) return {down, failure.text};
  if (failure.from == Error::From::adb) {
    return {ended,
            "it is a stock adb server, which has no leases; run `adbproxy --leases FILE` on its "
            "host, and give that as the lab"};
  }
  if (failure.kind == Error::Kind::unknown_request)
    return {ended,
            "its adbproxy is too old for leases; upgrade it, and start it with --leases FILE"};
  return {ended, lab.with_remedy(failure).text};
}

Task<> keep_pinging(Channel& channel) {
  for (;;) {
    co_await sleep_for(kPingTime);
    channel.send(frame("do=ping"));
  }
}

}  // namespace

ServerPool::ServerPool(LeaseParts& parts, Upstream& server)
    : LocalPool(parts.machine, server.lab(),
                parts.settings.reset.empty() ? AfterLease::free : AfterLease::reset),
      parts_(parts) {
  upstream = &server;
}

void ServerPool::restock() {
  is_stale_ = true;
  wake();
}

void ServerPool::review() {
  if (parts_.is_stopping) return;
  if (std::exchange(is_stale_, false)) {
    std::vector<DevicePtr> devices = upstream->devices().list();
    parts_.reader.read(devices);
    bool is_unread = parts_.reader.has_pending() || !upstream->was_tried();
    update(devices, is_unread ? Knowledge::unread : Knowledge::whole, upstream->outage());
  }
  serve();
}

void ServerPool::changed(const Entry& entry) {
  DeviceKey key(upstream, entry.serial);
  Form record;
  if (entry.needs_reset) {
    record.add("reset", "1").add("lab", lab).add("serial", entry.serial);
    auto kind = entry.problem.empty() ? Hold::Kind::resetting : Hold::Kind::set_aside;
    parts_.fleet.holds.place(key, {kind, entry.problem});
  } else {
    parts_.fleet.holds.lift(key);
  }
  parts_.store.put(fmt::format("reset {} {}", lab, entry.serial), record);
}

bool ServerPool::is_in_use(const Device& device) const {
  return std::ranges::any_of(parts_.gate.uses(),
                             [&](const auto& use) { return use.first.serial == device.serial; });
}

Task<> ServerPool::attend(std::string serial) {
  // After a crash, the file must not give a wiped device back to its last holder.
  co_await parts_.store.flush();
  auto outcome = co_await reset(serial);
  std::string name = parts_.fleet.serial_of({upstream, serial});
  if (outcome) {
    log::info("device {} was reset", name);
  } else {
    log::warn("device {} is set aside: {}", name, outcome.error().text);
  }
  inspected(serial, outcome);
}

// The program goes straight to the adb server, where no hold is in its way.
Task<Status> ServerPool::reset(std::string serial) {
  for (Deadline deadline = after(kResetTime);; co_await parts_.fleet.changed.wait(deadline)) {
    DevicePtr device = upstream->devices().with_serial(serial);
    if (device && device->online()) break;
    if (passed(deadline)) co_return error("it is not online");
  }
  const Address& server = upstream->dialer().address();
  Variables variables = {{"ANDROID_SERIAL", serial}, {"ADB_SERVER_SOCKET", server.spec()}};
  if (server.is_tcp()) variables["ANDROID_ADB_SERVER_PORT"] = std::to_string(server.port());
  std::vector<std::string> arguments = {parts_.settings.reset};
  auto ran = co_await run_program("reset program", arguments, variables, kResetTime);
  co_return ran ? Status{} : ran.error();
}

LabConnection::LabConnection(LeaseParts& parts, Upstream& proxy)
    : RemoteLab(parts.machine, proxy.lab(), parts.fleet.holds.one_job ? Role::job : Role::hub) {
  upstream = &proxy;
}

void LabConnection::send_messages() {
  if (task_.done()) task_ = keep_open();
  if (!channel_) return;
  std::string batch;
  for (const Form& message : take_messages()) batch += frame(message.text());
  channel_->send(batch);
}

Task<> LabConnection::keep_open() {
  while (needs_connection()) {
    Error failure = co_await converse();
    channel_.reset();
    lose_connection(status_after(failure, *upstream));
    heard_.notify();
    if (needs_connection()) co_await sleep_for(500ms);
  }
  silent_.reset();
}

Task<Error> LabConnection::converse() {
  auto socket = co_await upstream->connect_alone();
  if (!socket) co_return socket.error();
  Channel& channel = *(channel_ = std::make_unique<Channel>(std::move(*socket)));
  channel.send(frame(LinkRequest{LinkRequest::Verb::leases, upstream->link_token()}.text()));
  send_messages();
  auto opened = co_await read_status(channel.peer(), after(kServerTime));
  if (!opened) co_return upstream->unreachable(opened.error());
  Task<> pinging = keep_pinging(channel);
  while (needs_connection()) {
    auto text = co_await channel.read(kLabSilence);
    if (!text && !channel.peer().ended) silent_ = std::move(channel_);
    if (!text) co_return upstream->unreachable(text.error());
    silent_.reset();
    receive(Form::parse(*text));
    heard_.notify();
  }
  co_return Error{};
}

Task<> LabConnection::flush(Deadline deadline) {
  while (!is_settled() && !passed(deadline)) co_await heard_.wait(deadline);
}

}  // namespace adbproxy
