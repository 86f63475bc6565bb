// One client's connection, from its first byte until it is answered or becomes a stream.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "protocol/request.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/server/core.h"
#include "proxy/core/server/router.h"
#include "proxy/core/upstream/devices.h"

namespace adbproxy {

class Conversation;

// Each step of a conversation either fails, which the client is told, or says what follows.
enum class Then { next_request, done };
using Step = Task<Result<Then>>;

// Is asked first whether a connection or a request is its own, and then gives the step for it.
class Extension {
 public:
  // The client's first bytes are unread.
  virtual std::optional<Step> take_connection(Conversation& conversation) = 0;
  virtual std::optional<Step> take_request(Conversation& conversation, const std::string& text,
                                           const Request& request) = 0;
  virtual Gate::Reword reword_refusal() const = 0;

 protected:
  ~Extension() = default;
};

using MakeRouter = std::function<std::unique_ptr<Router>(const Conversation&)>;

class Conversation {
 public:
  // `extension` may be null. The last three are taken before this returns.
  static Task<> run(Core& core, const MakeRouter& make_router, Extension* extension,
                    BufferedStream&& connection, Client&& caller, Admission&& admitted);

  // The rest is public for an Extension's steps.
  Step reply(std::string bytes) const;
  Step finish(std::string last_words);
  Step refuse(Refusal kind, Error reason);
  Task<Result<DevicePtr>> device_for(const Request& request);
  // The same for a service, whose string the device must be able to take.
  Task<Result<DevicePtr>> device_for_service(const std::string& text, const Request& request);
  bool is_admin() const;

  BufferedStream client;
  const Ip peer;  // where the connection comes from
  Client who;     // whom it acts for
  Admission admission;
  OwnerPtr owner;  // of the client's reverses: an AddressOwner, unless an Extension sets another
  std::function<Status(const Device&)> check_device;  // a further condition, or null
  const std::unique_ptr<Router> router;

 private:
  Conversation(Core& core, const MakeRouter& make_router, Extension* extension,
               BufferedStream&& connection, Client&& caller, Admission&& admitted);
  Step next_request(bool is_first);
  Step dispatch(const std::string& text, const Request& request);
  Step pick(const std::string& text, const Request& request);
  Step give(const std::string& text, const Request& request, Router::Answer answer);
  Step pass_on(const std::string& text, const Request& request);
  Step forward(const Request& request);
  Step reverse(const Request& request);

  // Requests that could harm other clients. These are in shared_server.cpp.
  Step kill(const std::string& text, const Request& request);
  Step drop_all(const std::string& text, const Request& request);
  Step manage(const std::string& text, const Request& request);
  bool is_beside_server() const;
  Step ignore_emulator();

  Core& core_;
  Extension* extension_;
  Deadline earliest_failure_{};
};

}  // namespace adbproxy
