#include "proxy/core/loop/background.h"

#include <mutex>
#include <system_error>
#include <thread>

#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"

namespace adbproxy {
namespace {

// The thread may outlive the task and the loop, so the task takes its handle back when it ends.
// libuv's own thread pool would make our exit wait for a resolver that hangs.
struct Doorbell {
  void ring() {
    std::lock_guard lock(mutex);
    if (handle != nullptr) uv_async_send(handle);
  }

  std::mutex mutex;
  uv_async_t* handle = nullptr;
};

class Door {
 public:
  Door() {
    uv_async_init(loop(), handle_.get(),
                  [](uv_async_t* rung) { static_cast<Event*>(rung->data)->notify(); });
    handle_->data = &opened;
    bell->handle = handle_.get();
  }
  Door(const Door&) = delete;
  ~Door() {
    std::lock_guard lock(bell->mutex);
    bell->handle = nullptr;
  }

  const std::shared_ptr<Doorbell> bell = std::make_shared<Doorbell>();
  Event opened;

 private:
  Handle<uv_async_t> handle_{new uv_async_t};
};

}  // namespace

Task<> run_in_background(std::function<void()> work) {
  Door door;
  auto work_and_ring = [work, bell = door.bell] {
    work();
    bell->ring();
  };
  try {
    std::thread(work_and_ring).detach();
  } catch (const std::system_error&) {
    work_and_ring();  // with no thread to be had, late is better than never
  }
  co_await door.opened.wait();
}

}  // namespace adbproxy
