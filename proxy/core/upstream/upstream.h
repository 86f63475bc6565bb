// Stays connected to an adb server, and follows its devices and its health.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "protocol/request.h"
#include "protocol/result.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/host.h"
#include "proxy/core/net/tcp.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/core/upstream/server_session.h"
#include "proxy/core/upstream/session.h"

namespace adbproxy {

constexpr Duration kHeartbeat = 5s;

class Upstream {
 public:
  class Observer {
   public:
    virtual void connected(Upstream& /*upstream*/) {}
    virtual void devices_changed() {}

   protected:
    ~Observer() = default;
  };

  // `name` is for messages.
  Upstream(std::string name, SocketSpec address, std::optional<Devices::Naming> naming = {})
      : name_(std::move(name)), host_(std::move(address)), devices_(this, std::move(naming)) {}
  virtual ~Upstream() = default;

  // Observers must outlive the loop's last turn.
  void observe(Observer* observer) { observers_.push_back(observer); }
  // Connects, and reconnects until stop().
  void start();
  void stop();
  bool is_stopped() const { return task_.done(); }
  // Resolves the host's name again, and reconnects if the name has moved.
  void reload();

  const std::string& name() const { return name_; }
  Host& host() { return host_; }
  const Host& host() const { return host_; }
  const Devices& devices() const { return devices_; }
  const Session& session() const { return *session_; }
  // Null unless it was an adb server that we last reached.
  const ServerSession* server() const { return reached_ == &server_ ? &server_ : nullptr; }
  // The server's, when we last connected.
  const std::optional<std::string>& version() const { return version_; }
  // Counts the times that we connected. What was learnt in an earlier epoch may be wrong.
  uint64_t epoch() const { return epoch_; }

  // Why it is not up, or nothing.
  const std::optional<Error>& outage() const { return outage_; }
  bool is_connected() const { return state_ == State::up || state_ == State::stalled; }
  bool was_tried() const { return state_ != State::untried; }
  // Hears of each change to those, to the session and to the devices.
  Event changed;

  // While the upstream is down, these three try it once more before they fail.
  Task<Status> wait_until_up();
  // A conversation for a client whose requests we pass on.
  Task<Result<UpstreamConnection>> call();
  // A conversation of our own.
  Task<Result<UpstreamConnection>> own_call();
  // Sends `request` whether the upstream is up or not, and reads its OKAY and the text after that.
  Task<Result<std::string>> query(std::string request);
  // Lets the server say which device `selector` means.
  Task<Result<DevicePtr>> resolve(Selector selector);
  // Waits a moment for the list to show what the server has now.
  Task<> catch_up();
  // Names the upstream in a failure to reach it. An answer of its own stays as it is.
  Error unreachable(const Error& cause) const;

  // For a Session. Gives the conversation that follows the device list, and has read the first.
  Task<Result<UpstreamConnection>> track_devices();
  // For a Session, which knows before the next heartbeat.
  void note_health(const Status& health);
  // Makes the next attempt to connect, or the next heartbeat, come now.
  void hurry() { hurried_.notify(); }

 protected:
  // Before each attempt to connect. It may point `session_` elsewhere.
  virtual Task<Status> choose_session() { co_return Status{}; }
  virtual std::string title() const { return "the adb server at " + name_; }

  ServerSession server_{*this};
  Session* session_ = &server_;
  Session* reached_ = nullptr;  // the session that last connected
  bool logs_outages_ = true;
  // For a destructor whose members the task uses.
  void cancel() { task_ = {}; }

 private:
  Task<Result<UpstreamConnection>> call_once_up();
  enum class State {
    untried,  // the first attempt to connect has yet to end
    down,
    up,
    stalled,  // it or the network does not answer, but its connections and devices stand
  };

  // These are in keep_connected.cpp.
  Task<> keep_connected();
  Task<Result<UpstreamConnection>> connect();
  Task<Error> stay_connected(UpstreamConnection& tracker);
  Task<Error> follow_devices(UpstreamConnection& tracker);
  Task<Error> check_health();
  Task<> beat();
  void disconnect(const Error& cause);
  void enter(State state, std::optional<Error> outage);
  void announce_devices();

  std::string name_;
  Host host_;
  Devices devices_;
  std::string list_;  // as it last came
  std::vector<Observer*> observers_;
  State state_ = State::untried;
  std::optional<Error> outage_ = error("not connected yet");
  std::optional<std::string> version_;
  uint64_t epoch_ = 0;
  bool must_look_up_ = false;  // at the next heartbeat
  bool has_new_address_ = false;
  Route route_;  // of the tracker's socket
  Event hurried_;
  Event attempted_;  // an attempt to connect, or a heartbeat, has ended
  Task<> task_;
};

}  // namespace adbproxy
