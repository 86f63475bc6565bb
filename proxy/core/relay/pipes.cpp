#include "proxy/core/relay/pipes.h"

#include <fcntl.h>
#include <unistd.h>

#include <string>
#include <utility>

namespace adbproxy {
namespace {

// A user who is over the kernel's pipe budget gets pipes of two pages, and those lose to copying.
constexpr int kLeastUsefulCapacity = 64 << 10;

}  // namespace

Io Pipes::Pipe::fill(Socket& source, size_t most) {
  Io io = source.splice_to(in, most);
  held += io.size;
  return io;
}

Io Pipes::Pipe::drain(Socket& sink) {
  Io io = sink.splice_from(out, held);
  held -= io.size;
  return io;
}

Io Pipes::Pipe::send_or_queue(Stream& sink, ByteQueue& queue, std::string_view header) {
  if (Socket* socket = queue.empty() ? sink.plain() : nullptr) {
    if (!header.empty()) header.remove_prefix(socket->send_corked(header).size);
    if (Io io = header.empty() ? drain(*socket) : Io{};
        io.failed() || (held == 0 && header.empty()))
      return io;
  }
  std::string rest(held, 0);
  held -= Io::of(read(out.get(), rest.data(), held)).size;
  return adbproxy::send_or_queue(sink, queue, header, rest);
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
