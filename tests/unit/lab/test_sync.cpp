#include <doctest/doctest.h>

#include <array>
#include <cstdint>
#include <random>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/bytes.h"
#include "proxy/lab/sync/sync_follower.h"

namespace adbproxy {
namespace {

std::string sync_message(std::string_view id, const std::string& data) {
  return std::string(id) + store_le<uint32_t>(data.size()) + data;
}

// Text that would mislead a follower which has lost its place.
std::string sync_decoy(std::mt19937& random, size_t size) {
  std::string text;
  while (text.size() < size)
    text += sync_message(std::array{"QUIT", "DONE", "OKAY", "DATA"}[random() % 4], "");
  return text.substr(0, size);
}

// Adds one request and its reply, as adb's SYNC.TXT and file_sync_protocol.h lay them out.
void add_sync_exchange(std::mt19937& random, std::string& requests, std::string& replies) {
  std::string id = std::array{"STAT", "STA2", "LST2", "RECV", "RCV2", "SEND", "SND2"}[random() % 7];
  requests += sync_message(id, sync_decoy(random, random() % 20));
  std::string file;
  for (size_t left = random() % 3; left > 0; left--)
    file += sync_message("DATA", sync_decoy(random, random() % 40));
  if (id == "RCV2") requests += id + sync_decoy(random, 4);
  if (id == "SND2") requests += id + sync_decoy(random, 8);
  if (id == "SEND" || id == "SND2") {
    requests += file + "DONE" + sync_decoy(random, 4);
    replies += sync_message("OKAY", "");
  } else if (id == "RECV" || id == "RCV2") {
    replies += file + sync_message("DONE", "");
  } else {
    replies += id + sync_decoy(random, id == "STAT" ? 12 : 68);
  }
}

bool sync_is_over(const std::string& requests, const std::string& replies) {
  SyncFollower follower;
  follower.take_requests(requests);
  follower.take_replies(replies);
  return follower.is_over();
}

TEST_CASE("in any split and order, a sync stream is over at its last byte and no sooner") {
  std::mt19937 random(5038);
  for (int round = 0; round < 2000; round++) {
    std::array<std::string, 2> sides;
    for (size_t left = random() % 5; left > 0; left--)
      add_sync_exchange(random, sides[0], sides[1]);
    sides[0] += sync_message("QUIT", "");
    SyncFollower follower;
    while (!sides[0].empty() || !sides[1].empty()) {
      REQUIRE_FALSE(follower.is_over());
      size_t side = random() % 2;
      std::string piece = sides.at(side).substr(0, random() % 30);
      sides.at(side).erase(0, piece.size());
      side == 0 ? follower.take_requests(piece) : follower.take_replies(piece);
    }
    REQUIRE(follower.is_over());
  }
}

// As file_sync_protocol.h lays it out.
std::string sync_entry(bool is_v2, std::string id, uint32_t mode, uint32_t size,
                       const std::string& name) {
  if (is_v2) {
    id += std::string(20, 'x') + store_le(mode) + std::string(12, 'x') + store_le<uint64_t>(size) +
          std::string(24, 'x');
  } else {
    id += store_le(mode) + store_le(size) + "time";
  }
  return id + store_le<uint32_t>(name.size()) + name;
}

TEST_CASE("in any split, the follower hears of a list's regular files and of nothing else") {
  std::mt19937 random(5038);
  for (int round = 0; round < 500; round++) {
    std::vector<std::pair<std::string, uint64_t>> listed;
    auto heard = listed;
    SyncFollower follower({}, [&](auto path, auto size) { heard.emplace_back(path, size); });
    for (std::string folder : {"/a", "/b/"}) {
      bool is_v2 = random() % 2 == 0;
      std::string replies;
      for (size_t left = random() % 5; left > 0; left--) {
        uint32_t mode = std::array{0100644, 0040755, 0120777, 0010644, 0140755}[random() % 5];
        uint32_t size = random();
        std::string name = sync_decoy(random, 1 + random() % 30);
        replies += sync_entry(is_v2, is_v2 ? "DNT2" : "DENT", mode, size, name);
        if (mode == 0100644) listed.emplace_back(folder.substr(0, 2) + '/' + name, size);
      }
      replies += sync_entry(is_v2, "DONE", 0, 0, "");
      follower.take_requests(sync_message(is_v2 ? "LIS2" : "LIST", folder));
      for (size_t size = 0; !replies.empty(); replies.erase(0, size)) {
        REQUIRE_FALSE(follower.is_idle());
        size = random() % 100;
        follower.take_replies(replies.substr(0, size));
      }
      REQUIRE(follower.is_idle());
    }
    REQUIRE(heard == listed);
  }
}

TEST_CASE("the end of a sync stream with anything unusual in it is left to the device") {
  std::string quit = sync_message("QUIT", "");
  std::string done = sync_message("DONE", "");
  std::string okay = sync_message("OKAY", "");
  std::string send = sync_message("SEND", "a,420");
  CHECK(sync_is_over(send + done + quit, okay));
  CHECK_FALSE(sync_is_over(send + done + quit, sync_message("FAIL", "no space")));
  CHECK_FALSE(sync_is_over(send + quit, okay));
  CHECK_FALSE(sync_is_over(done + quit, ""));
  CHECK_FALSE(sync_is_over(sync_message("DATA", "x") + quit, ""));
  CHECK_FALSE(sync_is_over(sync_message("LIST", "/") + quit, done));
  std::string list = sync_message("LIST", "/");
  std::string end_of_list = sync_entry(false, "DONE", 0, 0, "");
  CHECK(sync_is_over(list + quit, end_of_list));
  CHECK_FALSE(sync_is_over(sync_message("RECV", "a") + list + quit, done + end_of_list));
  CHECK_FALSE(sync_is_over(list + quit,
                           sync_entry(false, "DENT", 0, 0, std::string(2000, 'x')) + end_of_list));
  CHECK_FALSE(sync_is_over(sync_message("NEW3", "") + quit, ""));
  CHECK_FALSE(sync_is_over(quit + quit, ""));
  CHECK_FALSE(sync_is_over(quit, okay));
  CHECK_FALSE(sync_is_over(sync_message("RECV", "a") + quit, "DATA\xff\xff\xff\xff" + done));
}

}  // namespace
}  // namespace adbproxy
