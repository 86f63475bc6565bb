// Usage: slow_link FD FD MILLISECONDS MEGABITS QUEUE_MILLISECONDS PERCENT_LOST. Passes packets
// between two TUN devices, each after a delay, and at that rate in each direction.
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <random>
#include <string>
#include <thread>
#include <vector>

namespace {

using Clock = std::chrono::steady_clock;

struct Line {
  std::chrono::milliseconds delay;
  int megabits;                            // 0 is no limit
  std::chrono::milliseconds longest_wait;  // like a router, it drops what would wait longer
  double loss;
};

// Without a rate, TCP's windows bound the queue.
class Direction {
 public:
  void take_from(int fd, const Line& line) {
    std::mt19937 random(fd);
    std::bernoulli_distribution is_lost(line.loss);
    Clock::time_point line_free;
    std::vector<char> buffer(1 << 16);
    for (ssize_t size = 0; (size = read(fd, buffer.data(), buffer.size())) > 0;) {
      Clock::time_point now = Clock::now();
      if (line_free - now > line.longest_wait || is_lost(random)) continue;
      line_free = std::max(line_free, now);
      if (line.megabits > 0) line_free += std::chrono::nanoseconds(size * 8000 / line.megabits);
      std::lock_guard lock(mutex_);
      queue_.emplace_back(line_free + line.delay, std::string(buffer.data(), size));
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
  if (argc != 7) return 2;
  int near = std::stoi(argv[1]);
  int far = std::stoi(argv[2]);
  Line line{std::chrono::milliseconds(std::stoi(argv[3])), std::stoi(argv[4]),
            std::chrono::milliseconds(std::stoi(argv[5])), std::stod(argv[6]) / 100};
  Direction out;
  Direction back;
  std::jthread a([&] { out.take_from(near, line); });
  std::jthread b([&] { out.give_to(far); });
  std::jthread c([&] { back.take_from(far, line); });
  std::jthread d([&] { back.give_to(near); });
}
