// Makes input for the parsers of streams, and feeds it to them in pieces of any size.
#pragma once

#include <fmt/format.h>

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/bytes.h"
#include "protocol/frame.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/lab/cache/cached_stream.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/console/commands.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/websocket.h"
#include "proxy/lab/sync/sync_follower.h"

namespace adbproxy::properties {

using Input = std::string_view;

inline std::string packet_bytes(const Packet& packet) {
  return packet_header(packet, true) + std::string(packet.payload);
}

// A client's frame, with a fixed mask.
inline std::string masked_frame(int first_byte, std::string payload) {
  std::string header = websocket_header(payload.size());
  header[0] = static_cast<char>(first_byte);
  header[1] = static_cast<char>(header[1] | 0x80);
  const std::string mask = "\x37\xfa\x21\x3d";
  for (size_t i = 0; i < payload.size(); i++) {
    payload[i] = static_cast<char>(payload[i] ^ mask[i % 4]);
  }
  return header + mask + payload;
}

// Well-formed, though nobody has its private half: the modulus is all ones.
inline std::string sample_key() {
  return to_base64(store_le<uint32_t>(64) + store_le<uint32_t>(1) + std::string(256, '\xff') +
                   std::string(256, '\0') + store_le<uint32_t>(65537));
}

// Both ends of a cached upload, with nothing between them.
struct CachedPair {
  std::map<std::string, Chunk, std::less<>> chunks{};
  bool is_honest = true;  // whether all that was kept has its true digest

  UploadDecoder decoder() {
    return UploadDecoder({[this](Input digest) {
                            return chunks.contains(digest) ? chunks.find(digest)->second : nullptr;
                          },
                          [this](Input digest, Chunk chunk) {
                            is_honest = is_honest && sha256(*chunk) == digest;
                            chunks[std::string(digest)] = std::move(chunk);
                          }});
  }

  // Gives what arrives. The wire delivers `step` bytes at a time.
  std::string upload(const std::vector<Input>& writes, bool flushing, size_t step,
                     std::string& wire) {
    UploadEncoder sender;
    UploadDecoder lab = decoder();
    std::string arrived;
    auto carry = [&] {
      while (sender.has_output()) {
        size_t at = wire.size();
        wire += sender.take_output();
        std::string answers;
        for (; at < wire.size(); at += step) {
          for (lab.write(Input(wire).substr(at, step)); lab.is_busy();)
            arrived += *lab.take_output(answers);
        }
        is_honest = is_honest && sender.take_answers(answers);
      }
    };
    for (Input bytes : writes) {
      sender.write(bytes);
      if (flushing) sender.flush();
      carry();
    }
    sender.finish();
    carry();
    return lab.is_done() && sender.is_done() && is_honest ? arrived : "failed";
  }
};

// Each of these describes what a parser makes of `input`, given `step` bytes at a time.

template <class Take, class Describe>
std::string taken_from(Input input, size_t step, Take take, Describe describe) {
  std::string seen;
  std::string unread;
  for (size_t at = 0; at < input.size(); at += step) {
    unread += input.substr(at, step);
    for (;;) {
      Input rest = unread;
      auto taken = take(rest);
      if (!taken) return seen + taken.error().text;
      if (!*taken) break;
      seen += describe(**taken) + '|';
      unread = std::string(rest);
    }
  }
  return seen + "unread " + unread;
}

inline std::string frames_in(Input input, size_t step) {
  return taken_from(input, step, take_frame, [](Input text) { return std::string(text); });
}

inline std::string heads_in(Input input, size_t step) {
  return taken_from(input, step, take_http_head, [](const HttpRequest& request) {
    auto accepted = websocket_accept(request);
    return request.method + ' ' + request.path + ' ' + (accepted ? *accepted : "no upgrade");
  });
}

inline std::string packets_in(Input input, size_t step) {
  PacketReader reader(kMinPayload);
  std::string seen;
  for (size_t at = 0; at < input.size(); at += step) {
    for (Input piece = input.substr(at, step); !piece.empty();) {
      auto next = reader.next(piece);
      if (!next) return seen + next.error().text;
      if (!*next) continue;
      const Packet& packet = **next;
      seen += packet.payload;
      if (!packet.complete) continue;
      seen += fmt::format("<{} {} {}>", command_name(packet.command), packet.arg0, packet.arg1);
      if (auto terms = negotiate(packet)) seen += terms->delayed_ack ? "+" : "-";
    }
  }
  return seen;
}

inline std::string messages_in(Input input, size_t step) {
  WebSocketReader reader;
  std::string data;
  std::string replies;
  for (size_t at = 0; at < input.size(); at += step) {
    std::string piece(input.substr(at, step));
    data += reader.feed(piece, replies);
  }
  std::string all = data + '|' + replies + '|';
  if (!reader.ended()) return all;
  return all +
         (reader.ended()->kind == Error::Kind::closed ? "closed" : "ended " + reader.ended()->text);
}

inline std::string console_lines_in(Input input, size_t step) {
  ConsoleReader reader;
  std::string seen;
  for (size_t at = 0; at < input.size(); at += step) {
    std::string unread(input.substr(at, step));
    while (auto line = reader.take_line(unread)) seen += *line + '\n';
  }
  return seen;
}

inline std::string decoded_from(Input input, size_t step) {
  CachedPair pair;
  UploadDecoder lab = pair.decoder();
  std::string arrived;
  std::string answers;
  for (size_t at = 0; at < input.size(); at += step) {
    for (lab.write(input.substr(at, step)); lab.is_busy();) {
      auto output = lab.take_output(answers);
      if (!output) return output.error().text;
      arrived += *output;
    }
  }
  return pair.is_honest ? arrived + answers : fmt::format("planted at {}", step);
}

// The first line is the client's side, and the rest the device's.
inline std::string sync_end_in(Input input, size_t step) {
  auto [requests, replies] = cut(input, '\n');
  SyncFollower follower;
  for (size_t at = 0; at < requests.size(); at += step)
    follower.take_requests(requests.substr(at, step));
  for (size_t at = 0; at < replies.size(); at += step)
    follower.take_replies(replies.substr(at, step));
  return follower.is_over() ? "over" : "open";
}

}  // namespace adbproxy::properties
