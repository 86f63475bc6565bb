#include "proxy/host/lease_desk.h"

#include "protocol/frame.h"
#include "proxy/lease/survey.h"

namespace adbproxy {

Task<> serve_leases(Leases& leases, Client holder, BufferedSocket connection) {
  Channel channel(std::move(connection));
  channel.send("OKAY");
  uint64_t number = leases.new_connection();
  auto tell = [&channel](const std::string& token, const LeaseStatus& news) {
    channel.send(frame(news.form(token).text()));
  };
  for (;;) {
    auto text = co_await channel.read(kLeaseSilence);
    if (!text) break;
    Form form = Form::parse(*text);
    std::string verb = form.get("do");
    std::string token = form.get("token").substr(0, kTokenSize + 1);
    if (verb == "ask") {
      auto ask = LeaseRequest::parse(form);
      auto lease =
          ask ? leases.ask(holder, *ask, number, std::bind_front(tell, token)) : ask.error();
      if (!lease) tell(token, {LeaseStatus::State::ended, lease.error().text});
    } else if (verb == "release" || verb == "lapse") {
      if (Lease* lease = leases.find(Leases::id_of(holder, token))) {
        lease->tell = nullptr;
        leases.end(*lease, verb == "lapse" ? "the hub lost its holder" : "released",
                   verb == "lapse");
      }
      tell(token, {LeaseStatus::State::ended, "released"});
    } else if (!channel.backed_up()) {
      channel.send(frame("state=ping"));
    }
  }
  leases.disconnect(number, !channel.peer().ended);
}

Task<std::string> survey_reply(const Core& core) {
  Survey survey = co_await take_survey(core.fleet, core.leases, core.properties, kLabTime);
  std::string reply = "OKAY";
  for (const auto* rows : {&survey.devices, &survey.waiters}) {
    for (const Form& row : *rows) reply += frame(row.text());
  }
  co_return reply + frame("");
}

}  // namespace adbproxy
