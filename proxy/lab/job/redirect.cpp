#include "proxy/lab/job/redirect.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/net.h>
#include <linux/seccomp.h>
#include <sys/fsuid.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstddef>
#include <cstring>
#include <optional>
#include <string_view>
#include <vector>

#include "protocol/text.h"
#include "proxy/core/loop/child.h"
#include "proxy/core/net/address.h"

namespace adbproxy {
namespace {

constexpr std::string_view kGuardPrefix = "job-guard:";

// Older headers lack these. Since Linux 5.19, a signal cannot interrupt a call that the guard has
// received. Since 6.6, the guard can be woken on the caller's own CPU.
constexpr unsigned kWaitKillable = 1U << 5;
constexpr unsigned long kSetFlags = SECCOMP_IOW(4, uint64_t);
constexpr unsigned long kWakeOnSameCpu = 1;

struct SystemCall {
  uint32_t architecture;
  uint32_t number;
};
constexpr std::array<SystemCall, 4> kConnects = {{{AUDIT_ARCH_X86_64, 42},
                                                  {AUDIT_ARCH_I386, 362},
                                                  {AUDIT_ARCH_AARCH64, 203},
                                                  {AUDIT_ARCH_ARM, 283}}};
// The way of i386's C library, which passes connect's arguments in memory.
constexpr SystemCall kSocketCall = {AUDIT_ARCH_I386, 102};

std::vector<sock_filter> filter_program() {
  std::vector<sock_filter> program;
  // Returns `if_equal` or `otherwise` for that call, by one argument. Other calls go on.
  auto add_rule = [&](SystemCall call, uint32_t argument, uint32_t value, uint32_t if_equal,
                      uint32_t otherwise) {
    uint32_t place = offsetof(seccomp_data, args) + argument * sizeof(uint64_t);
    program.insert(program.end(),
                   {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, arch)),
                    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call.architecture, 0, 6),
                    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
                    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call.number, 0, 4),
                    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, place),
                    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1),
                    BPF_STMT(BPF_RET | BPF_K, if_equal), BPF_STMT(BPF_RET | BPF_K, otherwise)});
  };
  // A filter cannot read the address, but most unix sockets show by its length.
  for (SystemCall call : kConnects)
    add_rule(call, 2, sizeof(sockaddr_un), SECCOMP_RET_ALLOW, SECCOMP_RET_USER_NOTIF);
  add_rule(kSocketCall, 0, SYS_CONNECT, SECCOMP_RET_USER_NOTIF, SECCOMP_RET_ALLOW);
  program.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
  return program;
}

// The process whose call waits, as /proc shows it.
class Dialler {
 public:
  // A container's root may look into another user's process only under that user's ids.
  explicit Dialler(pid_t pid) : folder_(fmt::format("/proc/{}/", pid)) {
    struct stat owner {};
    if (open_memory() || stat(folder_.c_str(), &owner) != 0) return;
    has_other_ids_ = true;
    setfsgid(owner.st_gid);
    setfsuid(owner.st_uid);
    open_memory();
  }
  ~Dialler() {
    if (!has_other_ids_) return;
    setfsuid(geteuid());
    setfsgid(getegid());
    prctl(PR_SET_DUMPABLE, 0);  // a change of ids resets it
  }

  bool read(uint64_t place, void* bytes, size_t size) const {
    return Io::of(pread(memory_.get(), bytes, size, static_cast<off_t>(place))).size == size;
  }
  bool write(uint64_t place, const void* bytes, size_t size) const {
    return Io::of(pwrite(memory_.get(), bytes, size, static_cast<off_t>(place))).size == size;
  }

  // getaddrinfo(3) connects such a socket to each of its results, to sort them.
  bool is_udp(int fd) const {
    std::array<char, 32> protocol{};
    getxattr(fmt::format("{}fd/{}", folder_, fd).c_str(), "system.sockprotoname", protocol.data(),
             protocol.size() - 1);
    return std::string_view(protocol.data()).starts_with("UDP");
  }

 private:
  bool open_memory() {
    memory_ = Fd(open((folder_ + "mem").c_str(), O_RDWR | O_CLOEXEC));
    return static_cast<bool>(memory_);
  }

  std::string folder_;
  Fd memory_;
  bool has_other_ids_ = false;
};

// Each network namespace has its own such file. Unlike ns/net, anyone may look at it.
ino_t network_of(pid_t pid) {
  struct stat file {};
  stat(fmt::format("/proc/{}/net/dev", pid).c_str(), &file);
  return file.st_ino;
}

// Where that process should find port 5037. A container that the job starts has a loopback of its
// own, and keeps it. Nothing if an ancestor ended while we looked.
std::optional<uint16_t> port_for(pid_t dialler) {
  for (pid_t pid = dialler; pid > 0; pid = process_state(pid).parent) {
    auto name = read_file(fmt::format("/proc/{}/comm", pid));
    if (!name) break;
    if (name->starts_with(kGuardPrefix)) {
      auto port = parse_number<uint16_t>(trim(std::string_view(*name).substr(kGuardPrefix.size())));
      if (port > 0 && network_of(pid) == network_of(dialler)) return port;
    }
    if (pid == getpid()) return kAdbPort;
  }
  return std::nullopt;
}

// False if the call is for port 5037 and must not go on as it is. One that we may not read goes on,
// or programs that hide their memory, as ssh-agent does, would have no network.
bool redirect(int filter, const seccomp_notif& call) {
  Dialler dialler(static_cast<pid_t>(call.pid));
  std::array<uint64_t, 3> arguments = {call.data.args[0], call.data.args[1], call.data.args[2]};
  if (call.data.nr == kSocketCall.number) {
    std::array<uint32_t, 3> words{};
    if (!dialler.read(call.data.args[1], words.data(), sizeof words)) return true;
    std::ranges::copy(words, arguments.begin());
  }
  auto [fd, place, length] = arguments;
  Address address;
  address.size = std::min<socklen_t>(length, sizeof(sockaddr_in6));
  if (!dialler.read(place, &address.raw, address.size)) return true;
  int family = address.raw.any.sa_family;
  if ((family != AF_INET && family != AF_INET6) || address.port() != kAdbPort) return true;
  Ip ip = address.ip();
  if ((!ip.is_loopback() && !ip.is_wildcard()) || dialler.is_udp(static_cast<int>(fd))) return true;

  std::optional<uint16_t> port;
  for (int tries = 0; tries < 5 && !port; tries++) port = port_for(static_cast<pid_t>(call.pid));
  if (!port || port == kAdbPort) return port.has_value();
  address.raw.v4.sin_port = htons(*port);
  // Of IPv4's loopback addresses, the job listens only on the first.
  if (family == AF_INET) {
    address.raw.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  } else if (ip.is_v4()) {
    std::memcpy(&address.raw.v6.sin6_addr, Ip::loopback4().bytes.data(), sizeof(in6_addr));
  }
  // A caller that has stopped waiting may use that memory for something else.
  return ioctl(filter, SECCOMP_IOCTL_NOTIF_ID_VALID, &call.id) == 0 &&
         dialler.write(place, &address.raw, address.size);
}

}  // namespace

Fd install_connect_filter() {
  std::vector<sock_filter> steps = filter_program();
  sock_fprog program{static_cast<uint16_t>(steps.size()), steps.data()};
  // Without SPEC_ALLOW, kernels before 5.16 slow the whole job down.
  unsigned flags =
      SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_SPEC_ALLOW | kWaitKillable;
  auto install = [&] {
    return Fd(static_cast<int>(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program)));
  };
  Fd filter = install();
  if (!filter && errno == EINVAL) {
    flags &= ~kWaitKillable;
    filter = install();
  }
  // This stops setuid programs, so a job that has the privilege goes without it.
  if (!filter && errno == EACCES && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0) filter = install();
  if (filter) ioctl(filter.get(), kSetFlags, kWakeOnSameCpu);
  return filter;
}

bool answer_connect(int filter) {
  seccomp_notif call{};
  if (ioctl(filter, SECCOMP_IOCTL_NOTIF_RECV, &call) != 0) return errno == ENOENT || errno == EINTR;
  seccomp_notif_resp answer{call.id, 0, 0, SECCOMP_USER_NOTIF_FLAG_CONTINUE};
  if (!redirect(filter, call)) answer = {call.id, 0, -EACCES, 0};
  return ioctl(filter, SECCOMP_IOCTL_NOTIF_SEND, &answer) == 0 || errno == ENOENT;
}

std::string guard_name(uint16_t port) { return fmt::format("{}{}", kGuardPrefix, port); }

bool is_redirected_to(uint16_t port) {
  Address address(Ip::loopback4(), kAdbPort);
  bool went_on = syscall(SYS_connect, -1, &address.raw, address.size) != 0 && errno == EBADF;
  return went_on && address.port() == port;
}

}  // namespace adbproxy
