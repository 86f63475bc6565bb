#include "proxy/lease/lease_client.h"

#include "protocol/frame.h"

namespace adbproxy {
namespace {

constexpr Duration kLeasePing = 5s;
constexpr Duration kLineSilence = 15s;

using State = LeaseStatus::State;

LeaseStatus refusal_news(const Upstream& lab, const Error& refusal) {
  if (refusal.from == Error::From::adb) {
    return {State::ended,
            "it is a stock adb server, which has no leases; run `adbproxy --leases FILE` on its "
            "host, and give that as the lab"};
  }
  if (refusal.kind == Error::Kind::unknown_request) {
    return {State::ended,
            "its adbproxy is too old for leases; upgrade it, and start it with --leases FILE"};
  }
  // A limit can pass.
  return {refusal.kind == Error::Kind::busy ? State::down : State::ended,
          lab.with_remedy(refusal).text};
}

}  // namespace

std::string LeaseClient::Entry::message() const {
  return frame("do=ask&" + ask.form().add_number("waited", wall_ms() - since).text());
}

void LeaseClient::ask(const std::string& id, const LeaseRequest& ask, int64_t since) {
  Entry& entry = asks_[id];
  if (entry.ask.form().fields == ask.form().fields) return;
  entry = {ask, since};
  ids_[ask.token] = id;
  if (channel_) channel_->send(entry.message());
  if (task_.done()) task_ = keep_open();
}

void LeaseClient::drop(const std::string& id, bool lapsed) {
  auto entry = asks_.extract(id);
  if (!entry) return;
  const std::string& token = entry.mapped().ask.token;
  ids_.erase(token);
  if (!channel_) return;  // the lab lets it lapse by itself
  dropping_.insert(token);
  channel_->send(frame(fmt::format("do={}&token={}", lapsed ? "lapse" : "release", token)));
}

Task<> LeaseClient::keep_open() {
  while (is_needed()) {
    LeaseStatus trouble = co_await open();
    channel_.reset();
    dropping_.clear();
    settled.notify();
    for (const auto& [id, entry] : asks_) on_news_(id, trouble);
    if (is_needed()) co_await sleep_for(500ms);
  }
  silent_.reset();
}

Task<LeaseStatus> LeaseClient::open() {
  auto peer = co_await upstream_.connect_alone();
  if (!peer) co_return LeaseStatus{State::down, peer.error().text};
  channel_ = std::make_unique<Channel>(std::move(*peer));
  std::string batch = frame(LinkRequest{LinkRequest::Verb::leases, upstream_.link_token()}.text());
  for (const auto& [id, entry] : asks_) batch += entry.message();
  channel_->send(batch);
  auto word = co_await channel_->peer().read(4, after(kServerTime));
  if (!word) co_return LeaseStatus{State::down, unreachable(upstream_.name(), word.error()).text};
  if (*word == "OKAY") co_return co_await listen();
  auto reason = co_await channel_->read(kServerTime);
  if (*word == "FAIL" && reason) co_return refusal_news(upstream_, parse_failure(*reason));
  co_return LeaseStatus{State::ended, "it does not speak adb"};
}

Task<LeaseStatus> LeaseClient::listen() {
  Task<> pinging = keep_pinging();
  while (is_needed()) {
    auto text = co_await channel_->read(kLineSilence);
    if (!text) {
      if (!channel_->peer().ended) silent_ = std::move(channel_);
      co_return LeaseStatus{State::down, unreachable(upstream_.name(), text.error()).text};
    }
    silent_.reset();
    Form form = Form::parse(*text);
    auto news = LeaseStatus::parse(form);
    std::string token = form.get("token");
    // Until a drop is confirmed, news under its token is stale.
    if (dropping_.contains(token)) {
      if (news && news->state == State::ended) dropping_.erase(token);
      settled.notify();
    } else if (news && ids_.contains(token)) {
      on_news_(ids_[token], *news);
    }
  }
  co_return LeaseStatus{};
}

Task<> LeaseClient::keep_pinging() {
  for (;;) {
    co_await sleep_for(kLeasePing);
    channel_->send(frame("do=ping"));
  }
}

}  // namespace adbproxy
