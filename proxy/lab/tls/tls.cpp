#include "proxy/lab/tls/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cstdint>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/socket.h"
#include "proxy/lab/common/digest.h"

namespace adbproxy {
namespace {

// The list of wanted keys has to fit one TLS extension. Without it adb offers its first key.
constexpr size_t kMaxNamedKeys = 128;
// Each link has a key exchange, and P-384, which some systems put first, costs ten times as much.
// Where a provider lacks these, the system's own list stays.
constexpr const char* kLinkGroups = "X25519:P-256:P-384";
constexpr size_t kMaxTlsTurn = 256 << 10;
constexpr size_t kMaxRecord = 16 << 10;
constexpr uint64_t kHandshakeSliceNs = 1'000'000;

// All connections share these, so that an idle one holds no buffer.
std::string_view tls_input;
std::string tls_output;
std::string unexpected_key;

const BIO_METHOD* shared_buffers() {
  static BIO_METHOD* method = nullptr;
  if (method != nullptr) return method;
  method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "adbproxy");
  BIO_meth_set_read(method, [](BIO* bio, char* bytes, int most) {
    size_t size = tls_input.copy(bytes, most);
    tls_input.remove_prefix(size);
    size == 0 ? BIO_set_retry_read(bio) : BIO_clear_retry_flags(bio);
    return size == 0 ? -1 : static_cast<int>(size);
  });
  BIO_meth_set_write(method, [](BIO* /*bio*/, const char* bytes, int size) {
    tls_output.append(bytes, size);
    return size;
  });
  BIO_meth_set_ctrl(method, [](BIO*, int command, long, void*) -> long {
    return command == BIO_CTRL_FLUSH ? 1 : 0;
  });
  return method;
}

Error openssl_error() {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  if (reason != nullptr && contains(reason, "key too small")) {
    return error(
        "this system's crypto policy forbids RSA keys of 2,048 bits, which adb's are; allow them "
        "with "
        "`update-crypto-policies --set DEFAULT`, or with SECLEVEL=2 in the file that OPENSSL_CONF "
        "names");
  }
  if (unexpected_key.empty()) return error("TLS: {}", reason == nullptr ? "failed" : reason);
  Error mismatch = error(
      "its fingerprint is {}, and not the one after the #; ask the lab's owner for the --lab value "
      "in its log",
      std::exchange(unexpected_key, ""));
  return mismatch.as(Error::Kind::wrong_peer);
}

// For a peer whose first bytes are not TLS. Nobody vouches for them, so they only choose among our
// own words.
Error plain_answer(std::string_view words) {
  if (contains(words, kTooManyHandshakes))
    return {std::string(kTooManyHandshakes), Error::Kind::busy};
  return {
      "that port does not speak TLS; give the lab's --listen-tls port, or leave out the "
      "#FINGERPRINT",
      Error::Kind::wrong_peer};
}

// The same as fingerprint_of() for its key, without encoding the key again.
std::string fingerprint_in(const X509* certificate) {
  unsigned char* der = nullptr;
  int size = i2d_X509_PUBKEY(X509_get_X509_PUBKEY(certificate), &der);
  std::string digest =
      sha256({reinterpret_cast<char*>(der), static_cast<size_t>(std::max(size, 0))});
  OPENSSL_free(der);
  return to_hex(digest);
}

// The handshake itself proves that the peer holds the key.
int check_pin(X509_STORE_CTX* store, void* pin) {
  std::string fingerprint = fingerprint_in(X509_STORE_CTX_get0_cert(store));
  if (fingerprint.starts_with(*static_cast<std::string*>(pin))) return 1;
  unexpected_key = fingerprint;
  X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
  return 0;
}

void add_name(X509_NAME* name, const char* field, std::string_view value) {
  X509_NAME_add_entry_by_txt(name, field, MBSTRING_ASC, octets(value),
                             static_cast<int>(value.size()), -1, 0);
}

bool use_new_certificate(SSL_CTX* context, EVP_PKEY* key) {
  std::unique_ptr<X509, void (*)(X509*)> owner(X509_new(), X509_free);
  X509* certificate = owner.get();
  if (key == nullptr || !owner) return false;
  X509_set_version(certificate, X509_VERSION_3);
  ASN1_INTEGER_set(X509_get_serialNumber(certificate), 1);
  X509_gmtime_adj(X509_getm_notBefore(certificate), 0);
  X509_time_adj_ex(X509_getm_notAfter(certificate), 3650, 0, nullptr);
  add_name(X509_get_subject_name(certificate), "CN", "adbproxy");
  X509_set_issuer_name(certificate, X509_get_subject_name(certificate));
  X509_set_pubkey(certificate, key);
  return X509_sign(certificate, key, EVP_sha256()) > 0 &&
         SSL_CTX_use_cert_and_key(context, certificate, key, nullptr, 1) == 1;
}

}  // namespace

Result<TlsContext::Pointer> TlsContext::make(EVP_PKEY* key, std::string pin) {
  auto made = std::make_shared<TlsContext>();
  made->pin_ = std::move(pin);
  made->context_ = {SSL_CTX_new(TLS_method()), SSL_CTX_free};
  SSL_CTX* context = made->context_.get();
  if (context == nullptr || !use_new_certificate(context, key)) return openssl_error();
  SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION);
  SSL_CTX_set_ciphersuites(
      context, "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256");
  SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
  SSL_CTX_set_num_tickets(context, 0);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_cert_verify_callback(context, check_pin, &made->pin_);
  return made;
}

Result<TlsContext::Pointer> TlsContext::for_device_ports() {
  PrivateKey key(EVP_EC_gen("P-256"), EVP_PKEY_free);
  return make(key.get(), {});
}

Result<TlsContext::Pointer> TlsContext::for_lab(const PrivateKey& key) {
  auto made = make(key.get(), {});
  if (!made) return made;
  SSL_CTX* context = (*made)->context_.get();
  SSL_CTX_set1_groups_list(context, kLinkGroups);
  SSL_CTX_set_max_cert_list(context, 8 << 10);
  return made;
}

Result<TlsContext::Pointer> TlsContext::for_client(const PrivateKey& key, std::string pin,
                                                   const std::string& host) {
  auto made = make(key.get(), std::move(pin));
  if (!made) return made;
  SSL_CTX_set1_groups_list((*made)->context_.get(), kLinkGroups);
  if (!Ip::parse(host)) (*made)->server_name_ = host.substr(0, host.find_last_not_of('.') + 1);
  return made;
}

Tls& Tls::start(BufferedStream& peer, TlsContext::Pointer context,
                const std::vector<PublicKey>& wanted) {
  auto layer = std::make_unique<Tls>(std::move(peer.stream), std::move(context));
  Tls& tls = *layer;
  peer.stream = std::move(layer);
  if (!wanted.empty()) tls.ask_for_one_of(wanted);
  std::array<char, 1> nothing{};  // no plain bytes can come before we have answered
  tls.decrypt(std::exchange(peer.unread, {}), nothing);
  return tls;
}

// Strangers can start handshakes, so a server's take turns, and after each millisecond of their
// work the loop serves the streams.
Task<Status> Tls::shake_hands(BufferedStream& peer, Deadline deadline) const {
  static KeyedMutex turns;
  static uint64_t spent_ns = 0;
  while (!is_established()) {
    if (ended_ || peer.ended) co_return ended_.value_or(connection_closed());
    if (bool ready = co_await peer.stream->wait(kReadable, deadline); !ready)
      co_return error("no answer to the TLS handshake").as(Error::Kind::busy);
    auto turn = co_await turns.take(std::string());
    if (spent_ns >= kHandshakeSliceNs && !is_client()) {
      co_await sleep_for(1ms);
      spent_ns = 0;
    }
    uint64_t start = uv_hrtime();
    peer.read_now();
    spent_ns += uv_hrtime() - start;
  }
  co_return Status{};
}

void Tls::stop(BufferedStream& peer) {
  peer.ended = false;
  peer.stream = release_below();
}

Tls::Tls(StreamPtr socket, TlsContext::Pointer context)
    : Layer(std::move(socket)),
      context_(std::move(context)),
      ssl_(SSL_new(context_->context_.get()), SSL_free) {
  BIO* bio = BIO_new(shared_buffers());
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl_.get(), bio, bio);
  is_client() ? SSL_set_connect_state(ssl_.get()) : SSL_set_accept_state(ssl_.get());
  if (!context_->server_name_.empty())
    SSL_set_tlsext_host_name(ssl_.get(), context_->server_name_.c_str());
  below().socket()->take_reset_for(Socket::Reset::cut);
}

void Tls::ask_for_one_of(const std::vector<PublicKey>& keys) {
  if (keys.size() > kMaxNamedKeys) return;
  auto* names = sk_X509_NAME_new_null();
  for (const PublicKey& key : keys) {
    X509_NAME* name = X509_NAME_new();
    add_name(name, "O", "AdbKey-0");
    std::string upper = key.fingerprint;  // as adb spells it
    for (char& c : upper) c = static_cast<char>(std::toupper(c));
    add_name(name, "CN", upper);
    sk_X509_NAME_push(names, name);
  }
  SSL_set_client_CA_list(ssl_.get(), names);
}

// It reads no more than `buffer` can take, so nothing is left that would wake nobody.
Io Tls::receive(std::span<char> buffer) {
  static std::array<char, kMaxTlsTurn> received;
  size_t most = std::min(received.size(), buffer.size() - kSlack);
  Io raw = ended_ ? Io{} : below().receive({received.data(), most});
  if (raw.size == 0) return interpret(raw);
  size_t queued_before = queued();
  size_t size = decrypt({received.data(), raw.size}, buffer);
  // A peer that ignores our answers to its key updates must not make them pile up. One large send
  // can fill the queue too, which is no fault of the peer.
  if (queued() > std::max(queued_before, 3 * kMaxTlsTurn)) return {0, ENOBUFS};
  if (size == 0) return interpret({0, EAGAIN});
  // The end has to wake the reader once more, even if the peer keeps the connection.
  if (ended_) shutdown(socket()->fd(), SHUT_RD);
  return {size, 0};
}

Io Tls::interpret(Io raw) const {
  if (ended_) return {0, ended_->kind == Error::Kind::closed ? 0 : EPROTO};
  return raw.ended() && !raw.is_cut() ? Io{0, ECONNRESET} : raw;
}

// Also drives the handshake. Gives the size of the result.
size_t Tls::decrypt(std::string_view received, std::span<char> plain) {
  // Plain words begin with a printable character, and a TLS record never does.
  bool is_first = !received.empty() && !has_heard_;
  has_heard_ = has_heard_ || is_first;
  if (is_first && received[0] >= ' ')
    ended_ = is_client() ? plain_answer(received)
                         : Error{"it does not speak TLS", Error::Kind::wrong_peer};
  if (ended_) return 0;
  SSL* ssl = ssl_.get();
  if (ERR_peek_error() != 0) ERR_clear_error();  // of someone else
  tls_input = received;
  size_t total = 0;
  for (size_t size = 0; SSL_read_ex(ssl, plain.data() + total, plain.size() - total, &size) == 1;) {
    total += size;
    if (tls_input.empty() && SSL_pending(ssl) == 0) break;
  }
  if ((SSL_get_shutdown(ssl) & SSL_RECEIVED_SHUTDOWN) != 0 && ERR_peek_error() == 0) {
    ended_ = connection_closed();
  } else if (!tls_input.empty() || ERR_peek_error() != 0) {
    ended_ = openssl_error();
  }
  tls_input = {};
  send_output();
  return total;
}

void Tls::encrypt(std::string_view plain) {
  if (!plain.empty() && SSL_write(ssl_.get(), plain.data(), static_cast<int>(plain.size())) <= 0)
    ended_ = openssl_error();
}

Io Tls::take(std::string_view bytes) {
  encrypt(bytes);
  Io io = send_output();
  return ended_ && ended_->kind != Error::Kind::closed ? Io{0, EPROTO} : io;
}

// The two share a record, and all records share a system call.
Io Tls::send_both(std::string_view bytes, std::string_view more) {
  if (more.empty() || bytes.size() >= kMaxRecord || has_backlog()) return send(bytes);
  size_t joined = std::min(more.size(), kMaxRecord - bytes.size());
  encrypt(std::string(bytes).append(more.substr(0, joined)));
  Io io = take(more.substr(joined));
  return io.failed() ? io : Io{bytes.size() + more.size()};
}

void Tls::send_eof() {
  if ((SSL_get_shutdown(ssl_.get()) & SSL_SENT_SHUTDOWN) == 0) SSL_shutdown(ssl_.get());
  ERR_clear_error();
  send_output();
  Layer::send_eof();
}

// Every call into OpenSSL is followed by this, which frees the shared buffer for the next one.
Io Tls::send_output() {
  Io io = write(tls_output);
  tls_output.clear();
  return io;
}

bool Tls::is_established() const {
  return SSL_is_init_finished(ssl_.get()) == 1 && SSL_get0_peer_certificate(ssl_.get()) != nullptr;
}

std::string Tls::peer_fingerprint() const {
  return fingerprint_in(SSL_get0_peer_certificate(ssl_.get()));
}

}  // namespace adbproxy
