#include "proxy/upstream/link.h"

namespace adbproxy {

Task<Result<Link>> Link::open(UpstreamConnection control, std::string token) {
  LinkRequest request{LinkRequest::Verb::link, token};
  if (auto asked = co_await control.ask(request.text()); !asked) co_return asked.error();
  co_return Link(std::move(control), std::move(token));
}

void Link::introduce(UpstreamConnection& call) const {
  call.first(LinkRequest{LinkRequest::Verb::as, token_}.text());
}

Task<Error> Link::follow(std::function<void(const LinkMessage&)> on_message) {
  for (;;) {
    auto text = co_await control_.read_text(after(kLinkSilence));
    if (!text) co_return text.error();
    on_message(parse_link_message(*text));
  }
}

}  // namespace adbproxy
