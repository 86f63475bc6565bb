#include "proxy/lease/resets.h"

#include "proxy/loop/child.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

constexpr Duration kResetTime = 5min;
constexpr Duration kFirstRetry = 10s;
constexpr Duration kLastRetry = 10min;

}  // namespace

void Resets::start(const DeviceKey& key) {
  fleet_.holds.place(key, {Hold::Kind::resetting, {}});
  tasks_.add(reset(key));
}

Task<> Resets::reset(DeviceKey key) {
  co_await sleep_for(0ms);  // the last holder's streams are closed first
  for (Duration pause = kFirstRetry;; pause = std::min(pause * 2, kLastRetry)) {
    auto passed = co_await attempt(key);
    if (passed) break;
    log::warn("device {} is set aside: {}", fleet_.serial_of(key), passed.error().text);
    fleet_.holds.place(key, {Hold::Kind::set_aside, passed.error().text.substr(0, 300)});
    changed_();
    co_await sleep_for(pause);
  }
  log::info("device {} was reset", fleet_.serial_of(key));
  fleet_.holds.lift(key);
  changed_();
}

// The program goes straight to the adb server, where no hold is in its way.
Task<Status> Resets::attempt(DeviceKey key) {
  for (Deadline deadline = after(kResetTime);; co_await fleet_.changed.wait(deadline)) {
    DevicePtr device = key.first->devices().with_serial(key.second);
    if (device && device->online()) break;
    if (passed(deadline)) co_return error("it is not online");
  }
  const Address& server = key.first->dialer().address();
  Variables variables = {{"ANDROID_SERIAL", key.second}, {"ADB_SERVER_SOCKET", server.spec()}};
  if (server.is_tcp()) variables["ANDROID_ADB_SERVER_PORT"] = std::to_string(server.port());
  std::vector<std::string> arguments = {program_};
  auto ran = co_await run_program("reset program", arguments, variables, kResetTime);
  co_return ran ? Status{} : ran.error();
}

}  // namespace adbproxy
