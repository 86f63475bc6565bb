// What -v and --trace say about one connection.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

namespace adbproxy {

enum Direction : uint8_t { kFromClient, kToClient };

// It exists only under those flags, so that no other connection pays for it.
class Trace {
 public:
  Trace(uint64_t number, std::string client, bool decode);
  Trace(const Trace&) = delete;
  // Writes the connection's line.
  ~Trace();

  void request(std::string_view text);
  // `bytes` as sent to the client.
  void reply(std::string_view bytes);
  void note(Direction direction, std::string_view text) const;

  void opened(std::string_view user, std::string_view serial, std::string_view service);
  // The stream to the client begins with OKAY or FAIL. All of it is text if it is the server's own.
  void expect_reply(bool from_server);
  void stream(Direction direction, size_t size, std::string_view sample);
  void ended(std::string_view how);
  // For the chatter between proxies, which -v would repeat every few seconds.
  void keep_quiet() { quiet_ = true; }

  // For the end of the connection's line.
  void set_remark(std::string remark) { remark_ = std::move(remark); }

 private:
  void dump(Direction direction, std::string_view bytes);

  uint64_t number_;
  std::string client_;
  bool decode_;
  bool quiet_ = false;
  bool expects_status_ = false;
  size_t text_left_ = 0;
  uint64_t start_;
  std::string serial_;
  std::string service_ = "no request";
  std::string ending_;
  std::string remark_;
  std::array<uint64_t, 2> bytes_{};
  std::array<size_t, 2> dumped_{};
};

}  // namespace adbproxy
