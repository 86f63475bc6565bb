#include "proxy/net/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>

#include <array>

#include "protocol/digest.h"

namespace adbproxy {
namespace {

// The list of wanted keys has to fit one TLS extension. Without it adb offers its first key.
constexpr size_t kMaxNamedKeys = 128;

Error openssl_error() {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  return error("TLS: {}", reason == nullptr ? "failed" : reason);
}

void add_name(X509_NAME* name, const char* field, std::string_view value) {
  X509_NAME_add_entry_by_txt(name, field, MBSTRING_ASC, octets(value),
                             static_cast<int>(value.size()), -1, 0);
}

bool use_new_certificate(SSL_CTX* context) {
  std::unique_ptr<EVP_PKEY, void (*)(EVP_PKEY*)> key(EVP_EC_gen("P-256"), EVP_PKEY_free);
  std::unique_ptr<X509, void (*)(X509*)> owner(X509_new(), X509_free);
  X509* certificate = owner.get();
  if (!key || !owner) return false;
  X509_set_version(certificate, X509_VERSION_3);
  ASN1_INTEGER_set(X509_get_serialNumber(certificate), 1);
  X509_gmtime_adj(X509_getm_notBefore(certificate), 0);
  X509_time_adj_ex(X509_getm_notAfter(certificate), 3650, 0, nullptr);
  add_name(X509_get_subject_name(certificate), "CN", "adbproxy");
  X509_set_issuer_name(certificate, X509_get_subject_name(certificate));
  X509_set_pubkey(certificate, key.get());
  return X509_sign(certificate, key.get(), EVP_sha256()) > 0 &&
         SSL_CTX_use_cert_and_key(context, certificate, key.get(), nullptr, 1) == 1;
}

}  // namespace

Result<TlsContext> make_tls_context() {
  TlsContext context(SSL_CTX_new(TLS_server_method()), SSL_CTX_free);
  if (!context || !use_new_certificate(context.get())) return openssl_error();
  SSL_CTX_set_min_proto_version(context.get(), TLS1_3_VERSION);
  SSL_CTX_set_num_tickets(context.get(), 0);
  SSL_CTX_set_session_cache_mode(context.get(), SSL_SESS_CACHE_OFF);
  SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  // Only the key counts, and the handshake itself proves that the client holds it.
  SSL_CTX_set_cert_verify_callback(
      context.get(), [](X509_STORE_CTX*, void*) { return 1; }, nullptr);
  return context;
}

Tls::Tls(const TlsContext& context, const std::vector<PublicKey>& keys)
    : ssl_(SSL_new(context.get()), SSL_free) {
  SSL_set_bio(ssl_.get(), BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
  SSL_set_accept_state(ssl_.get());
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

std::string_view Tls::decrypt(std::string_view received) {
  static std::string plain;
  static std::array<char, SSL3_RT_MAX_PLAIN_LENGTH> record;
  plain.clear();
  BIO_write(SSL_get_rbio(ssl_.get()), received.data(), static_cast<int>(received.size()));
  ERR_clear_error();
  int size = 0;
  while ((size = SSL_read(ssl_.get(), record.data(), record.size())) > 0) {
    plain.append(record.data(), size);
  }
  int why = SSL_get_error(ssl_.get(), size);
  if (why != SSL_ERROR_WANT_READ) ended_ = why == SSL_ERROR_ZERO_RETURN ? Error{} : openssl_error();
  return plain;
}

void Tls::encrypt(std::string_view plain) {
  if (plain.empty() || ended_) return;
  if (SSL_write(ssl_.get(), plain.data(), static_cast<int>(plain.size())) <= 0) {
    ended_ = openssl_error();
  }
}

std::string Tls::take_output() {
  BIO* output = SSL_get_wbio(ssl_.get());
  std::string bytes(BIO_ctrl_pending(output), 0);
  BIO_read(output, bytes.data(), static_cast<int>(bytes.size()));
  return bytes;
}

std::optional<std::string> Tls::client_fingerprint() const {
  X509* certificate = SSL_get0_peer_certificate(ssl_.get());
  if (ended_ || SSL_is_init_finished(ssl_.get()) != 1 || certificate == nullptr)
    return std::nullopt;
  return fingerprint_of(X509_get0_pubkey(certificate));
}

}  // namespace adbproxy
