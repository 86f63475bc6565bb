#include "proxy/lab/job/neighbours.h"

#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstring>
#include <optional>
#include <utility>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/job/sockets.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxDescriptors = 2;
constexpr Duration kMessageTime = 10s;

// A byte and its descriptors, as sendmsg() and recvmsg() take them.
struct Envelope {
  char subject = 0;
  iovec bytes{&subject, 1};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(kMaxDescriptors * sizeof(int))> control{};
  msghdr header{nullptr, 0, &bytes, 1, control.data(), control.size(), 0};
};

std::string prefix_for(uid_t user) { return fmt::format("adbproxy-job-{}-", user); }

Address address_of(const std::string& prefix, pid_t pid) {
  return *Address::unix_socket({SocketSpec::Kind::abstract, prefix + std::to_string(pid)});
}

// Anyone can take any abstract name, so both ends ask the kernel who the other is.
std::optional<pid_t> neighbour_at(int fd) {
  ucred peer{};
  socklen_t size = sizeof peer;
  getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size);
  if (peer.pid == 0 || peer.uid != geteuid()) return std::nullopt;
  return peer.pid;
}

}  // namespace

Status Neighbours::join(std::function<void(Message)> on_message) {
  on_message_ = std::move(on_message);
  struct stat processes {};
  if (stat("/proc/self/ns/pid", &processes) != 0) return system_error(errno).within("/proc");
  prefix_ = fmt::format("{}{}-", prefix_for(geteuid()), processes.st_ino);
  auto listener = Listener::open(address_of(prefix_, getpid()), [this](Socket socket, const Ip&) {
    tasks_.add(receive(std::move(socket)));
  });
  if (!listener) return listener.error();
  listener_ = std::move(*listener);
  return {};
}

Neighbours::Outcome Neighbours::send(pid_t neighbour, Subject subject,
                                     std::span<const Fd> descriptors) const {
  Address address = address_of(prefix_, neighbour);
  Fd fd(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (connect(fd.get(), &address.raw.any, address.size) != 0)
    return errno == ECONNREFUSED ? Outcome::no_such_neighbour : Outcome::failed;
  if (neighbour_at(fd.get()) != neighbour) return Outcome::no_such_neighbour;

  Envelope envelope{static_cast<char>(subject)};
  std::array<int, kMaxDescriptors> numbers{};
  std::ranges::transform(descriptors, numbers.begin(), &Fd::get);
  size_t size = descriptors.size() * sizeof(int);
  cmsghdr* rights = CMSG_FIRSTHDR(&envelope.header);
  rights->cmsg_len = CMSG_LEN(size);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), numbers.data(), size);
  envelope.header.msg_controllen = size == 0 ? 0 : CMSG_SPACE(size);
  return sendmsg(fd.get(), &envelope.header, 0) == 1 ? Outcome::sent : Outcome::failed;
}

size_t Neighbours::send_to_all(Subject subject, std::span<const Fd> descriptors) const {
  size_t reached = 0;
  for (const std::string& name : abstract_sockets(prefix_)) {
    auto pid = parse_number<pid_t>(name);
    if (pid && *pid != getpid() && send(*pid, subject, descriptors) == Outcome::sent) reached++;
  }
  return reached;
}

bool Neighbours::has_hidden_job(uid_t user) const {
  return std::ranges::any_of(abstract_sockets(prefix_for(user)), [&](const std::string& name) {
    return !(prefix_for(user) + name).starts_with(prefix_);
  });
}

Task<> Neighbours::receive(Socket socket) {
  std::optional<pid_t> sender = neighbour_at(socket.fd());
  if (!sender) co_return;
  co_await socket.wait(kReadable, after(kMessageTime));
  Envelope envelope;
  if (recvmsg(socket.fd(), &envelope.header, MSG_CMSG_CLOEXEC) != 1) co_return;
  Message message{*sender, static_cast<Subject>(envelope.subject), {}};
  if (cmsghdr* rights = CMSG_FIRSTHDR(&envelope.header)) {
    std::vector<int> numbers((rights->cmsg_len - CMSG_LEN(0)) / sizeof(int));
    std::memcpy(numbers.data(), CMSG_DATA(rights), numbers.size() * sizeof(int));
    for (int number : numbers) message.descriptors.emplace_back(number);
  }
  on_message_(std::move(message));
}

}  // namespace adbproxy
