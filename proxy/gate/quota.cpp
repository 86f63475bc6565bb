#include "proxy/gate/quota.h"

#include <algorithm>

#include "protocol/frame.h"

namespace adbproxy {

void Quota::resize(size_t total, std::string advice) {
  total_ = total;
  advice_ = std::move(advice);
}

Result<Quota::Slot> Quota::take(const Ip& client) {
  if (used_ >= total_) return error("{}{}: the limit is {}; {}", kTooMany, what_, total_, advice_);
  Account& account = accounts_.try_emplace(client, Account{this, client}).first->second;
  size_t share = std::min(total_ - total_ / 4, most_for_one_);
  if (account.used >= share) {
    return error("{}{} from {}: the limit for one client is {}; {}", kTooMany, what_, client.text(),
                 share, advice_);
  }
  account.used++;
  used_++;
  return Slot(&account);
}

void Quota::Release::operator()(Account* account) const {
  account->quota->used_--;
  if (--account->used == 0) account->quota->accounts_.erase(Ip(account->client));
}

}  // namespace adbproxy
