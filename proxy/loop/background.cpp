#include "proxy/loop/background.h"

#include <mutex>
#include <thread>

#include "proxy/loop/sync.h"

namespace adbproxy {
namespace {

// The thread rings it, unless the task has taken it away.
struct Bell {
  std::mutex mutex;
  uv_async_t* handle = nullptr;
};

}  // namespace

Task<> in_background(std::function<void()> work) {
  Event done;
  Handle<uv_async_t> handle(new uv_async_t);
  uv_async_init(loop(), handle.get(),
                [](uv_async_t* rung) { static_cast<Event*>(rung->data)->notify(); });
  handle->data = &done;
  auto bell = std::make_shared<Bell>();
  bell->handle = handle.get();
  auto take_away = [](Bell* taken) {
    std::lock_guard lock(taken->mutex);
    taken->handle = nullptr;
  };
  std::unique_ptr<Bell, decltype(take_away)> guard(bell.get(), take_away);
  try {
    std::thread([bell, work] {
      work();
      std::lock_guard lock(bell->mutex);
      if (bell->handle != nullptr) uv_async_send(bell->handle);
    }).detach();
  } catch (const std::system_error&) {
    work();  // with no thread to be had, late is better than never
    co_return;
  }
  co_await done.wait();
}

}  // namespace adbproxy
