// Usage: slow_link FD FD MILLISECONDS MEGABITS. Passes packets between two TUN devices, each after
// a delay, and at that rate in each direction. A rate of 0 is no limit.
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

namespace {

using Clock = std::chrono::steady_clock;

// Like a router, it drops what would wait longer than this for the line.
constexpr std::chrono::milliseconds kLongestWait(100);

// Without a rate, TCP's windows bound the queue.
class Direction {
 public:
  void take_from(int fd, std::chrono::milliseconds delay, int megabits) {
    Clock::time_point line_free;
    std::vector<char> buffer(1 << 16);
    for (ssize_t size = 0; (size = read(fd, buffer.data(), buffer.size())) > 0;) {
      Clock::time_point now = Clock::now();
      if (line_free - now > kLongestWait) continue;
      line_free = std::max(line_free, now);
      if (megabits > 0) line_free += std::chrono::nanoseconds(size * 8000 / megabits);
      std::lock_guard lock(mutex_);
      queue_.emplace_back(line_free + delay, std::string(buffer.data(), size));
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
  if (argc != 5) return 2;
  int near = std::stoi(argv[1]);
  int far = std::stoi(argv[2]);
  std::chrono::milliseconds delay(std::stoi(argv[3]));
  int megabits = std::stoi(argv[4]);
  Direction out;
  Direction back;
  std::jthread a([&] { out.take_from(near, delay, megabits); });
  std::jthread b([&] { out.give_to(far); });
  std::jthread c([&] { back.take_from(far, delay, megabits); });
  std::jthread d([&] { back.give_to(near); });
}
