#include "proxy/lab/job/usual_port.h"

#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "protocol/frame.h"
#include "proxy/core/loop/background.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/net/tcp.h"
#include "proxy/lab/job/sockets.h"

namespace adbproxy {
namespace {

using Subject = Neighbours::Subject;

constexpr uint16_t kUsualPort = 5037;
constexpr size_t kMaxStrangers = 64;
// Only a neighbour that is suspended takes this long.
constexpr Duration kNeighbourTime = 5s;
constexpr std::string_view kDanger =
    "tools that know only that port, such as Appium and Maestro, will not find this job's devices "
    "and may use others";

// Empty after a failure.
Fd listen_at(const Address& address) {
  Fd fd(socket(address.raw.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  set_option(fd.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  tune_tcp(fd.get(), address);
  bool listens =
      bind(fd.get(), &address.raw.any, address.size) == 0 && listen(fd.get(), SOMAXCONN) == 0;
  return listens ? std::move(fd) : Fd();
}

// False once any job has shut them down.
bool are_listening(const std::vector<Fd>& listeners) {
  int listens = 0;
  socklen_t size = sizeof listens;
  if (!listeners.empty())
    getsockopt(listeners[0].get(), SOL_SOCKET, SO_ACCEPTCONN, &listens, &size);
  return listens != 0;
}

Address peer_of(const Fd& fd) {
  Address peer;
  getpeername(fd.get(), &peer.raw.any, &peer.size);
  return peer;
}

}  // namespace

// We join first, so that of two jobs that start together the loser finds the winner.
Task<Status> UsualPort::open() {
  if (accepting_.done()) {
    if (auto joined = neighbours_.join(std::bind_front(&UsualPort::hear, this)); !joined)
      co_return error("cannot serve port 5037 ({}), so {}", joined.error().text, kDanger);
    arrivals_ = Socket(Fd(epoll_create1(EPOLL_CLOEXEC)));
    accepting_ = accept_all();
  }
  if (is_open() || take()) co_return Status{};
  answers_ = 0;
  size_t asked = neighbours_.send_to_all(Subject::request);
  for (Deadline deadline = after(kNeighbourTime);
       !is_open() && answers_ < asked && !passed(deadline);)
    co_await answered_.wait(deadline);
  // Its last holder may have just ended. With `-l 5037` we have it already.
  if (is_open() || take() || listens_on(kUsualPort)) co_return Status{};
  co_return error(
      "something else has port 5037, so {}. If it is an adb server, run `adb kill-server` before "
      "the job; otherwise see `man adbproxy-ci`",
      kDanger);
}

// Jobs that had stepped aside get the port back too.
bool UsualPort::take() {
  std::vector<Fd> listeners;
  listeners.push_back(listen_at(Address(Ip::loopback4(), kUsualPort)));
  if (!listeners[0]) return false;
  if (Fd six = listen_at(Address(Ip::loopback6(), kUsualPort))) listeners.push_back(std::move(six));
  set_listeners(std::move(listeners));
  neighbours_.send_to_all(Subject::listeners, listeners_);
  return true;
}

Task<> UsualPort::close() {
  is_closed_ = true;
  set_listeners({});
  if (is_routing_) co_await FirstOf(after(kNeighbourTime), accepting_);
}

void UsualPort::hear(Neighbours::Message message) {
  if (message.subject == Subject::request) {
    neighbours_.send(message.sender, Subject::listeners, listeners_);
  } else if (message.subject == Subject::client) {
    for (Fd& client : message.descriptors) serve(std::move(client));
  } else if (message.subject == Subject::listeners && !is_closed_) {
    if (are_listening(message.descriptors)) set_listeners(std::move(message.descriptors));
    answers_++;
    answered_.notify();
  }
}

void UsualPort::set_listeners(std::vector<Fd> listeners) {
  for (const Fd& fd : listeners_) epoll_ctl(arrivals_.fd(), EPOLL_CTL_DEL, fd.get(), nullptr);
  listeners_ = std::move(listeners);
  for (const Fd& fd : listeners_) {
    epoll_event readable{EPOLLIN, {.fd = fd.get()}};
    epoll_ctl(arrivals_.fd(), EPOLL_CTL_ADD, fd.get(), &readable);
  }
}

// One at a time, so that a burst waits in the kernel, where a neighbour can take it.
Task<> UsualPort::accept_all() {
  while (!is_closed_) {
    co_await arrivals_.wait(kReadable, Deadline::never);
    if (is_open() && !are_listening(listeners_)) {
      set_listeners({});
      log::say("this job has left port 5037 to an adb outside any job, so {}", kDanger);
    }
    epoll_event arrival{};
    if (epoll_wait(arrivals_.fd(), &arrival, 1, 0) != 1) continue;
    Fd client(accept4(arrival.data.fd, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (client) {
      is_routing_ = true;
      co_await route(std::move(client));
      is_routing_ = false;
    } else if (errno == EMFILE || errno == ENFILE) {
      co_await sleep_for(100ms);  // the connection stays in the backlog, so we would spin
    }
  }
}

// The nearest `run` counts, since one may be inside another.
Task<> UsualPort::route(Fd client) {
  Address ours;
  getsockname(client.get(), &ours.raw.any, &ours.size);
  std::function search = [theirs = peer_of(client), ours] { return find_caller(theirs, ours); };
  std::optional<Caller> caller = co_await result_in_background(search);
  if (!caller) co_return;
  for (pid_t ancestor : caller->ancestors) {
    if (ancestor == getpid()) co_return serve(std::move(client));
    auto outcome = neighbours_.send(ancestor, Subject::client, std::span(&client, 1));
    if (outcome != Neighbours::Outcome::no_such_neighbour) co_return;
  }
  if (strangers_ < kMaxStrangers)
    tasks_.add(answer_stranger(BufferedStream(Socket(std::move(client))), caller->user));
}

void UsualPort::serve(Fd client) {
  Ip peer = peer_of(client).ip();
  serve_(Socket(std::move(client)), peer);
}

// Told another version than its own, adb sends `kill`, starts a server and goes on. A shutdown
// frees the port for that server, in all jobs at once.
Task<> UsualPort::answer_stranger(BufferedStream stranger, uid_t user) {
  strangers_++;
  auto request = co_await stranger.read_frame(after(kRequestTime));
  std::string reply = fail_reply(
      error("port 5037 is held for the jobs of `adbproxy run`, and this process is of none; "
            "`adb start-server` takes the port from them"));
  if (neighbours_.has_hidden_job(user)) {
    reply = fail_reply(
        error("port 5037 is held for the jobs of another user or container; in a job, use the "
              "port in ANDROID_ADB_SERVER_PORT"));
  } else if (request && *request == "host:version") {
    reply = okay_reply("0000");
  } else if (request && *request == "host:kill") {
    for (const Fd& listener : listeners_) shutdown(listener.get(), SHUT_RDWR);
    reply = "OKAY";
  }
  co_await stranger.finish(reply, kRequestTime);
  strangers_--;
}

}  // namespace adbproxy
