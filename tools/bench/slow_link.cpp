// Usage: slow_link FD FD MILLISECONDS. Passes packets between two TUN devices, each after a delay.
#include <unistd.h>

#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

namespace {

using Clock = std::chrono::steady_clock;

// TCP's windows bound the queue.
class Direction {
 public:
  void take_from(int fd, std::chrono::milliseconds delay) {
    std::vector<char> buffer(1 << 16);
    for (ssize_t size = 0; (size = read(fd, buffer.data(), buffer.size())) > 0;) {
      std::lock_guard lock(mutex_);
      queue_.emplace_back(Clock::now() + delay, std::string(buffer.data(), size));
      filled_.notify_one();
    }
  }

  void give_to(int fd) {
    for (;;) {
      std::unique_lock lock(mutex_);
      filled_.wait(lock, [this] { return !queue_.empty(); });
      auto [due, packet] = std::move(queue_.front());
      queue_.pop_front();
      lock.unlock();
      std::this_thread::sleep_until(due);
      if (write(fd, packet.data(), packet.size()) < 0 && errno != EIO) return;
    }
  }

 private:
  std::mutex mutex_;
  std::condition_variable filled_;
  std::deque<std::pair<Clock::time_point, std::string>> queue_;
};

}  // namespace

int main(int argc, char** argv) {
  if (argc != 4) return 2;
  int near = std::stoi(argv[1]);
  int far = std::stoi(argv[2]);
  std::chrono::milliseconds delay(std::stoi(argv[3]));
  Direction out;
  Direction back;
  std::jthread a([&] { out.take_from(near, delay); });
  std::jthread b([&] { out.give_to(far); });
  std::jthread c([&] { back.take_from(far, delay); });
  std::jthread d([&] { back.give_to(near); });
}
