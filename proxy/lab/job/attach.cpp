#include "proxy/lab/job/attach.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <list>
#include <optional>
#include <tuple>
#include <utility>
#include <vector>

#include "protocol/device_list.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/listener.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/job/absences.h"
#include "proxy/lab/job/job_lease.h"
#include "proxy/lab/job/user_server.h"
#include "proxy/lab/job/verdict.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {
namespace {

// For the user's server to drop its entries at our end.
constexpr Duration kDetachTime = 3s;

// One leased device, as the user's adb server has it.
struct Attachment {
  DeviceKey key;
  std::string serial;         // there: HOST:PORT
  bool is_connected = false;  // the present server has listed it, and we have not removed it
  bool is_announced = false;
  bool is_dropped = false;  // by the user, with `adb disconnect`

  bool is_device_here() const {
    DevicePtr device = key.first->devices().with_serial(key.second);
    return device && device->online() && is_in_reach(*device);
  }
};

Status print_line(const std::string& line) {
  bool is_printed = std::puts(line.c_str()) >= 0 && std::fflush(stdout) == 0;
  return is_printed ? Status{} : system_error(errno).within("cannot write to standard output");
}

// So that `serial=$(adbproxy attach &)` returns.
void close_output() { dup2(Fd(::open("/dev/null", O_WRONLY | O_CLOEXEC)).get(), STDOUT_FILENO); }

class Attach {
 public:
  Attach(Fleet& fleet, Leases& leases, const JobSettings& options, OpenDevicePort open_port)
      : fleet_(fleet), leases_(leases), options_(options), open_port_(std::move(open_port)) {}

  Task<Result<int>> perform(bool connects_server) {
    // What can fail on this host does so before the queue.
    auto found = resolve(options_.listen.front());
    if (!found) co_return found.error();
    address_ = found->front();
    if (int code = try_bind(address_); code != 0)
      co_return error("cannot listen on {}: {}", address_.text(), system_error(code).text);
    if (connects_server) {
      if (Status started = co_await server_.emplace().start(); !started) co_return started.error();
    }

    take_signals();
    start_job_fleet(fleet_);
    lease_.emplace(fleet_, leases_, options_, JobLease::Times{now_ms(), now_ms(), {}});
    Result<int> status = co_await work_until_signal();
    log::mute_warnings();
    Task<> detaching = detach_all();
    co_await FirstOf(after(kDetachTime), detaching);
    co_await lease_->release();
    co_return status;
  }

 private:
  // Under nohup(1), and in a script's background, some are ignored and stay so.
  void take_signals() {
    for (int number : {SIGHUP, SIGINT, SIGTERM}) {
      if (std::signal(number, SIG_IGN) == SIG_IGN) continue;
      handlers_.emplace_back(number, [this, number] {
        signal_ = number;
        signalled_.notify();
      });
    }
  }

  // A signal is the usual way to end, but no success while there has been no device.
  Task<Result<int>> work_until_signal() {
    Task<Result<int>> working = work();
    Task<bool> signal = until(signalled_);
    co_await FirstOf(Deadline::never, working, signal);
    if (working.done()) co_return working.result();
    co_return is_all_announced() ? 0 : -signal_;
  }

  Task<Result<int>> work() {
    if (Status leased = co_await lease_->take(); !leased) co_return try_again(leased.error());
    log::set_level(options_.log_level);
    if (Status opened = open_ports(); !opened) co_return opened.error();
    options_.inform(lease_->term_text());
    Task<> reporting = report_absences(fleet_, options_, lease_->devices(), "");
    Task<> losing = lease_->watch();
    Task<Status> serving = server_ ? follow_servers() : print_commands();
    co_await FirstOf(Deadline::never, serving, losing);
    if (losing.done()) co_return try_again(*lease_->loss());
    Status served = serving.result();
    co_return served ? Result<int>(0) : served.error();
  }

  static int try_again(const Error& cause) {
    say_lines(cause.text);
    return kTryAgain;
  }

  // Several devices take the ports from that of -l on.
  Status open_ports() {
    for (const DevicePtr& device : lease_->devices()) {
      size_t port = address_.port() == 0 ? 0 : address_.port() + attachments_.size();
      auto opened = open_port_(device->serial, Address(address_.ip(), port));
      if (!opened) return opened.error();
      bool is_local = opened->ip() == Ip::loopback4() || opened->ip().is_wildcard();
      attachments_.push_back({key_of(*device), is_local
                                                   ? fmt::format("localhost:{}", opened->port())
                                                   : opened->text()});
    }
    return {};
  }

  // We do not see that adb server, so only a signal or the lease's end ends this.
  Task<Status> print_commands() {
    for (Attachment& each : attachments_) {
      if (Status printed = announce(each, "adb connect "); !printed) co_return printed;
    }
    co_await sleep_until(Deadline::never);
    co_return Status{};
  }

  Status announce(Attachment& attachment, const std::string& prefix = {}) {
    if (std::exchange(attachment.is_announced, true)) return {};
    Status printed = print_line(prefix + attachment.serial);
    if (is_all_announced()) close_output();
    return printed;
  }

  bool is_all_announced() const {
    return !attachments_.empty() && std::ranges::all_of(attachments_, &Attachment::is_announced);
  }
  bool is_all_dropped() const { return std::ranges::all_of(attachments_, &Attachment::is_dropped); }

  // Until the user has disconnected all devices. It starts no server again: after `adb
  // kill-server`, the user's next adb command does, perhaps of another version.
  Task<Status> follow_servers() {
    while (!is_all_dropped()) {
      // The server may have been stopped while we were in the queue.
      if (!is_all_announced()) {
        if (Status started = co_await server_->start(); !started) co_return started;
      }
      auto tracker = co_await server_->ask("host:track-devices");
      if (tracker) {
        if (Status followed = co_await follow(*tracker); !followed) co_return followed;
      }
      if (is_all_dropped()) break;
      for (Attachment& each : attachments_) each.is_connected = false;
      co_await sleep_for(250ms);
    }
    co_return Status{};
  }

  // For the life of one server. Its tracker only wakes us, since what it says can be older than our
  // own last request.
  Task<Status> follow(BufferedStream& tracker) {
    for (;;) {
      auto list = co_await server_->devices();
      // A list from the next server must not pass for the user's `adb disconnect`.
      while (tracker.read_now().size > 0) tracker.unread.clear();
      if (tracker.ended) co_return Status{};
      for (size_t i = 0; list && i < attachments_.size(); i++) {
        if (Status updated = co_await update(attachments_[i], *list); !updated) co_return updated;
      }
      if (is_all_dropped()) co_return Status{};
      Task<Status> news = tracker.fill(Deadline::never);
      Task<bool> change = until(fleet_.changed);
      co_await FirstOf(after(1s), news, change);
    }
  }

  // A device that is away leaves the list, as one on USB does. Tools run `adb reconnect offline`,
  // which would remove an offline entry just as `adb disconnect` does, and so end the lease.
  Task<Status> update(Attachment& attachment, const std::vector<DeviceInfo>& list) {
    auto entry = std::ranges::find(list, attachment.serial, &DeviceInfo::serial);
    if (entry != list.end() && entry->online()) {
      attachment.is_connected = true;
      attachment.is_dropped = false;
      co_return announce(attachment);
    }
    if (entry != list.end()) {
      if (attachment.is_device_here()) co_return Status{};  // the server redials by itself
      attachment.is_connected = false;
      co_await server_->disconnect(attachment.serial);
    } else if (std::exchange(attachment.is_connected, false)) {
      attachment.is_dropped = true;
      options_.inform(attachment.serial + " was disconnected, " +
                      (is_all_dropped() ? "so the lease ends" : "and stays leased with the rest"));
    } else if (!attachment.is_dropped && attachment.is_device_here()) {
      Status connected = co_await server_->connect(attachment.serial);
      if (!connected && !attachment.is_announced && attachment.is_device_here())
        co_return connected;
      if (!connected) log::warn("{}", connected.error().text);
    }
    co_return Status{};
  }

  // Otherwise the server would list them as offline, and redial for a minute.
  Task<> detach_all() {
    auto is_ours = [this](const DeviceInfo& entry) {
      return std::ranges::count(attachments_, entry.serial, &Attachment::serial) > 0;
    };
    for (Backoff backoff(10ms, 250ms); server_ && !attachments_.empty();) {
      for (const Attachment& each : attachments_) co_await server_->disconnect(each.serial);
      auto list = co_await server_->devices();
      if (!list || std::ranges::none_of(*list, is_ours)) break;
      co_await backoff.pause();
    }
  }

  Fleet& fleet_;
  Leases& leases_;
  const JobSettings& options_;
  OpenDevicePort open_port_;
  Address address_;                   // of the first device port
  std::optional<UserServer> server_;  // unless the user connects it
  std::optional<JobLease> lease_;
  std::vector<Attachment> attachments_;
  std::list<SignalHandler> handlers_;
  int signal_ = 0;
  Event signalled_;
};

}  // namespace

Task<Result<int>> attach_devices(Fleet& fleet, Leases& leases, const JobSettings& options,
                                 bool connects_server, OpenDevicePort open_port) {
  Attach attach(fleet, leases, options, std::move(open_port));
  co_return co_await attach.perform(connects_server);
}

}  // namespace adbproxy
