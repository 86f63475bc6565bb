#include "proxy/lab/job/sockets.h"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <functional>
#include <set>

#include "protocol/text.h"
#include "proxy/core/loop/child.h"

namespace adbproxy {
namespace {

namespace fs = std::filesystem;

constexpr size_t kMaxAncestors = 1024;

struct TcpRow {
  std::string local;
  std::string remote;
  bool listens;
  uid_t user;
  std::string inode;  // 0 once no process has it
};

std::optional<TcpRow> find_row(const std::function<bool(const TcpRow&)>& fits) {
  for (const char* path : {"/proc/net/tcp", "/proc/net/tcp6"}) {
    std::ifstream table(path);
    for (std::string line; std::getline(table, line);) {
      auto fields = split(line, ' ');
      if (fields.size() < 10) continue;
      TcpRow row{std::string(fields[1]), std::string(fields[2]), fields[3] == "0A",
                 parse_number<uid_t>(fields[7]).value_or(0), std::string(fields[9])};
      if (row.inode != "0" && fits(row)) return row;
    }
  }
  return std::nullopt;
}

// The tables print an address as words in the host's byte order. Java dials IPv4 by an IPv6 socket,
// so such an address has two spellings.
std::set<std::string> spellings_of(const Address& address) {
  std::array<uint32_t, 4> words{};
  std::memcpy(words.data(), address.ip().bytes.data(), sizeof words);
  std::set spellings = {fmt::format("{:08X}:{:04X}", fmt::join(words, ""), address.port())};
  if (address.ip().is_v4())
    spellings.insert(fmt::format("{:08X}:{:04X}", words[3], address.port()));
  return spellings;
}

// Processes and their descriptors come and go, which is no failure.
std::vector<fs::path> entries_of(const fs::path& folder) {
  std::vector<fs::path> paths;
  std::error_code failure;
  for (fs::directory_iterator entry(folder, failure), end; entry != end; entry.increment(failure))
    paths.push_back(entry->path());
  return paths;
}

bool has_socket(const fs::path& process, const std::string& inode) {
  std::string target = fmt::format("socket:[{}]", inode);
  return std::ranges::any_of(entries_of(process / "fd"), [&](const fs::path& link) {
    std::error_code gone;
    return fs::read_symlink(link, gone).native() == target;
  });
}

std::vector<pid_t> ancestors_of(pid_t pid) {
  std::vector<pid_t> ancestors;
  while (ancestors.size() < kMaxAncestors) {
    pid = process_state(pid).parent;
    if (pid == 0) break;
    ancestors.push_back(pid);
  }
  return ancestors;
}

}  // namespace

std::optional<Caller> find_caller(const Address& theirs, const Address& ours) {
  auto is_theirs = [local = spellings_of(theirs), remote = spellings_of(ours)](const TcpRow& row) {
    return local.contains(row.local) && remote.contains(row.remote);
  };
  // A table that changes while it is read can leave a row out.
  std::optional<TcpRow> row;
  for (int reads = 0; reads < 3 && !row; reads++) row = find_row(is_theirs);
  if (!row) return std::nullopt;
  // Mostly it is an adb that has just started, so the search begins with the newest.
  std::vector<fs::path> processes = entries_of("/proc");
  std::ranges::reverse(processes);
  for (const fs::path& process : processes) {
    auto pid = parse_number<pid_t>(process.filename().native());
    if (!pid || !has_socket(process, row->inode)) continue;
    // A parent that exits meanwhile breaks the line short of the first process.
    std::vector<pid_t> ancestors = ancestors_of(*pid);
    if (!ancestors.empty() && ancestors.back() != 1) ancestors = ancestors_of(*pid);
    return Caller{row->user, ancestors};
  }
  return Caller{row->user, {}};
}

bool listens_on(uint16_t port) {
  auto is_ours = [end = fmt::format(":{:04X}", port)](const TcpRow& row) {
    return row.listens && row.local.ends_with(end) && has_socket("/proc/self", row.inode);
  };
  return find_row(is_ours).has_value();
}

std::vector<std::string> abstract_sockets(std::string_view prefix) {
  std::set<std::string> names;
  std::ifstream table("/proc/net/unix");
  for (std::string line; std::getline(table, line);) {
    std::string_view name = cut(line, '@').second;
    if (consume(name, prefix)) names.emplace(name);
  }
  return {names.begin(), names.end()};
}

}  // namespace adbproxy
