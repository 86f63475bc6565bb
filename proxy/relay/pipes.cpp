#include "proxy/relay/pipes.h"

#include <fcntl.h>
#include <unistd.h>

#include <utility>

namespace adbproxy {
namespace {

// A user who is over the kernel's pipe budget gets pipes of two pages, and those lose to copying.
constexpr int kLeastUsefulCapacity = 64 << 10;

Io splice_bytes(int from, int to, size_t size) {
  return Io::of(splice(from, nullptr, to, nullptr, size, SPLICE_F_NONBLOCK | SPLICE_F_MOVE));
}

}  // namespace

Io Pipes::Pipe::fill(const Socket& source, size_t most) {
  Io io = splice_bytes(source.fd(), in.get(), most);
  held += io.size;
  return io;
}

Io Pipes::Pipe::drain(const Socket& sink) {
  Io io = splice_bytes(out.get(), sink.fd(), held);
  held -= io.size;
  return io;
}

std::string Pipes::Pipe::take_rest() {
  std::string rest(held, 0);
  if (held > 0) held -= Io::of(read(out.get(), rest.data(), held)).size;
  return rest;
}

Pipes::Loan Pipes::borrow() {
  if (spare_.empty()) {
    if (lent_ >= most_ || !passed(next_attempt_)) return nullptr;
    auto [out, in] = open_pipe(O_NONBLOCK);
    fcntl(out.get(), F_SETPIPE_SZ, kCapacity);
    if (fcntl(out.get(), F_GETPIPE_SZ) < kLeastUsefulCapacity) {
      next_attempt_ = after(1s);
      return nullptr;
    }
    spare_.emplace_back(new Pipe{this, std::move(out), std::move(in)});
  }
  Loan loan(spare_.back().release());
  spare_.pop_back();
  lent_++;
  return loan;
}

void Pipes::Return::operator()(Pipe* pipe) const {
  std::unique_ptr<Pipe> owned(pipe);
  Pipes& pool = *pipe->pool;
  pool.lent_--;
  if (pipe->held > 0) return;  // its bytes must never reach another stream
  pool.spare_.push_back(std::move(owned));
  if (!pool.expiry_.running()) pool.expiry_.start(after(2s));
}

}  // namespace adbproxy
