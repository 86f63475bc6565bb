// One client's connection, from its first byte until it is answered or becomes a stream.
#pragma once

#include "proxy/host/router.h"
#include "proxy/host/server.h"

namespace adbproxy {

class Conversation {
 public:
  Conversation(Server& server, BufferedSocket connection, const Ip& peer, Client who,
               Admission admission);
  Conversation(const Conversation&) = delete;
  ~Conversation();

  Task<> run();

 private:
  // Each step either fails, which the client is told, or says whether another request follows.
  enum class Then { next_request, done };
  using Step = Task<Result<Then>>;

  Step next_request();
  Step dispatch(const std::string& text, const Request& request);
  bool is_admin() const;
  Status may_manage(std::string_view command) const;
  bool is_beside_server() const;
  Step spare_devices(std::string_view command);
  Step ignore_emulator();
  Step serve_http();
  Step pick(const std::string& text, const Request& request);
  Step pass_on(const std::string& text, const Request& request);
  Step features(DevicePtr device);
  Step list(const std::string& text, const Request& request);
  Step forward(const Request& request);
  Step reverse(const Request& request);
  Step kill();
  Step link(const Request& request);

  Step reply(std::string bytes);
  Step finish(std::string last_words);
  Step refuse(Refusal kind, Error reason);
  OwnerPtr address_owner();

  Server& server_;
  const Core& core_;
  BufferedSocket client_;
  int fd_;
  Ip peer_;
  Admission admission_;
  Client who_;
  Router router_;
  bool first_request_ = true;
  Deadline earliest_failure_{};
  OwnerPtr link_;  // the link that this connection acts for
};

}  // namespace adbproxy
