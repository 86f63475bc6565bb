#include "protocol/key.h"

#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/rsa.h>
#include <openssl/x509.h>

#include <algorithm>
#include <array>
#include <bit>

#include "protocol/digest.h"
#include "protocol/endian.h"
#include "protocol/text.h"
#include "protocol/text_file.h"

namespace adbproxy {
namespace {

// A key is a word count, n0inv, the modulus, R squared and the exponent.
constexpr size_t kModulusSize = 256;
constexpr size_t kKeySize = 4 + 4 + kModulusSize + kModulusSize + 4;

using Context = std::unique_ptr<EVP_PKEY_CTX, decltype(&EVP_PKEY_CTX_free)>;

std::shared_ptr<EVP_PKEY> make_rsa(std::string modulus, uint32_t exponent) {
  // OpenSSL takes numbers in the machine's byte order.
  if (std::endian::native == std::endian::big) std::reverse(modulus.begin(), modulus.end());
  std::array parameters = {
      OSSL_PARAM_construct_BN(OSSL_PKEY_PARAM_RSA_N, writable_octets(modulus), modulus.size()),
      OSSL_PARAM_construct_uint32(OSSL_PKEY_PARAM_RSA_E, &exponent), OSSL_PARAM_construct_end()};
  Context context(EVP_PKEY_CTX_new_from_name(nullptr, "RSA", nullptr), EVP_PKEY_CTX_free);
  EVP_PKEY* key = nullptr;
  if (context && EVP_PKEY_fromdata_init(context.get()) == 1) {
    EVP_PKEY_fromdata(context.get(), &key, EVP_PKEY_PUBLIC_KEY, parameters.data());
  }
  return {key, EVP_PKEY_free};
}

// n0inv is -1 / modulus in 32 bits, which catches a key that was damaged at its start.
bool is_sound(std::string_view key) {
  auto word = [&](size_t at) { return load_le<uint32_t>(key.substr(at)); };
  uint32_t exponent = word(kKeySize - 4);
  return word(0) == kModulusSize / 4 && word(4) * word(8) == UINT32_MAX &&
         key[8 + kModulusSize - 1] != 0 && (exponent == 3 || exponent == 65537);
}

}  // namespace

std::string PublicKey::user() const {
  return comment.empty() ? "key " + fingerprint.substr(0, 12) : comment;
}

bool PublicKey::signed_token(std::string_view token, std::string_view signature) const {
  Context context(EVP_PKEY_CTX_new(rsa.get(), nullptr), EVP_PKEY_CTX_free);
  bool valid = context && EVP_PKEY_verify_init(context.get()) == 1 &&
               EVP_PKEY_CTX_set_rsa_padding(context.get(), RSA_PKCS1_PADDING) == 1 &&
               EVP_PKEY_CTX_set_signature_md(context.get(), EVP_sha1()) == 1 &&
               EVP_PKEY_verify(context.get(), octets(signature), signature.size(), octets(token),
                               token.size()) == 1;
  ERR_clear_error();
  return valid;
}

std::string fingerprint_of(const EVP_PKEY* key) {
  std::string der(std::max(i2d_PUBKEY(key, nullptr), 0), 0);
  unsigned char* end = writable_octets(der);
  i2d_PUBKEY(key, &end);
  return to_hex(sha256(der));
}

Result<PublicKey> parse_public_key(std::string_view line) {
  line = trim(cut(line, '\0').first);
  std::string_view encoded = line.substr(0, line.find_first_of(" \t"));
  if (encoded.starts_with("-----")) return error("this is a PEM key; use the line in adbkey.pub");
  auto key = from_base64(encoded);
  if (!key || key->size() != kKeySize) {
    return error("not an adb public key, which is 700 characters of base64");
  }
  std::string_view comment = trim(line.substr(encoded.size()));
  // adbkey.pub ends without a newline, so `cat` runs two of them together.
  if (comment.size() >= encoded.size())
    return error("two keys on one line, or a very long comment");
  if (!is_sound(*key)) return error("a damaged adb public key");
  auto rsa = make_rsa(key->substr(8, kModulusSize), load_le<uint32_t>(key->substr(kKeySize - 4)));
  if (!rsa) return error("OpenSSL does not take this key");
  return PublicKey{rsa, fingerprint_of(rsa.get()), std::string(comment)};
}

Result<std::vector<PublicKey>> parse_keys_file(std::string_view bytes) {
  auto text = decode_text(bytes);
  if (!text) return text.error();
  std::vector<PublicKey> keys;
  for (const Line& line : content_lines(*text)) {
    auto key = parse_public_key(line.text);
    if (!key) return error("{}: {}", line.number, key.error().text);
    if (keys.size() == kMaxKeys) return error("{}: more than {} keys", line.number, kMaxKeys);
    keys.push_back(std::move(*key));
  }
  return keys;
}

}  // namespace adbproxy
