#include "proxy/core/upstream/session.h"

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"

namespace adbproxy {

Task<Error> Session::watch() {
  co_await sleep_until(Deadline::never);
  co_return Error{};
}

}  // namespace adbproxy
