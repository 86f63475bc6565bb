// Blocking sockets on loopback and adb's frames, for the stand-in server and its clients.
#pragma once

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <string>

constexpr size_t kBulkSize = 1 << 20;
constexpr size_t kEchoSize = 64;

inline void require(bool condition, const char* what) {
  if (condition) return;
  std::perror(what);
  _exit(1);
}

inline int open_socket(int port, decltype(&connect) attach) {
  int fd = socket(AF_INET, SOCK_STREAM, 0);
  int on = 1;
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  require(attach(fd, reinterpret_cast<sockaddr*>(&address), sizeof address) == 0, "socket");
  return fd;
}

inline bool put(int fd, std::string_view bytes) {
  return send(fd, bytes.data(), bytes.size(), MSG_NOSIGNAL) == static_cast<ssize_t>(bytes.size());
}

// Empty at the end of the stream.
inline std::string get(int fd, size_t size) {
  std::string bytes(size, 0);
  return recv(fd, bytes.data(), size, MSG_WAITALL) == static_cast<ssize_t>(size) ? bytes : "";
}

inline std::string get_frame(int fd) {
  std::string length = get(fd, 4);
  return length.empty() || length == "0000" ? "" : get(fd, std::stoul(length, nullptr, 16));
}

inline std::string frame(const std::string& text) {
  std::array<char, 20> length{};
  std::snprintf(length.data(), length.size(), "%04zx", text.size());
  return length.data() + text;
}
