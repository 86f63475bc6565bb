#include "proxy/core/gate/quota.h"

#include <algorithm>

#include "protocol/frame.h"

namespace adbproxy {

void Quota::resize(size_t total, std::string advice) {
  total_ = total;
  advice_ = std::move(advice);
}

Result<Quota::Slot> Quota::take(const Client& client) {
  return client.key.empty() ? take({client.address, {}}, {})
                            : take({Ip{}, client.key}, client.user);
}

Result<Quota::Slot> Quota::take(const Payer& payer, const std::string& user) {
  if (used_ >= total_) return error("{}{}: the limit is {}; {}", kTooMany, what_, total_, advice_);
  Account& account = accounts_.try_emplace(payer, Account{this, payer, user}).first->second;
  bool is_key = !payer.second.empty();
  size_t share = share_of(payer);
  if (account.used >= share) {
    return error("{}{} from {}: the limit for one client is {}; {}", kTooMany, what_,
                 is_key ? "the key of " + user : payer.first.text(), share, advice_);
  }
  account.used++;
  used_++;
  return Slot(&account);
}

size_t Quota::share_of(const Payer& payer) const {
  return std::min(total_ - total_ / 4, payer.second.empty() ? most_for_one_ : SIZE_MAX);
}

size_t Quota::room_beside(const Slot& slot) const {
  size_t share = share_beside(slot);
  return std::min(total_ - std::min(total_, used_), share - std::min(share, slot->used));
}

void Quota::Release::operator()(Account* account) const {
  account->quota->used_--;
  auto& accounts = account->quota->accounts_;
  if (--account->used == 0) accounts.erase(accounts.find(account->payer));
}

}  // namespace adbproxy
