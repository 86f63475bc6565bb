#include "proxy/lab/tls/key.h"

#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/rsa.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/text.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/common/text_file.h"

namespace adbproxy {
namespace {

// A key is a word count, n0inv, the modulus, R squared and the exponent.
constexpr size_t kModulusSize = 256;
constexpr int kModulusBits = 2048;
constexpr size_t kKeySize = 4 + 4 + kModulusSize + kModulusSize + 4;
constexpr size_t kEncodedKeySize = 700;
constexpr std::string_view kKeyStart = "QAAAA";  // the word count, in base64

using Context = std::unique_ptr<EVP_PKEY_CTX, decltype(&EVP_PKEY_CTX_free)>;

std::shared_ptr<EVP_PKEY> make_rsa(std::string_view encoded) {
  std::string modulus(encoded.substr(8, kModulusSize));
  auto exponent = load_le<uint32_t>(encoded.substr(kKeySize - 4));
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

// OpenSSL's encoder takes 0.4 ms for a key. The usual one, of 2,048 bits and with the exponent
// 65537, has the same DER around its big-endian modulus each time.
std::string fingerprint_of_encoded(std::string_view key) {
  static const std::string head = *from_base64("MIIBIjANBgkqhkiG9w0BAQEFAAOCAQ8AMIIBCgKCAQEA");
  static const std::string tail = *from_base64("AgMBAAE=");
  std::string modulus(key.rend() - 8 - kModulusSize, key.rend() - 8);
  if (octets(modulus)[0] < 0x80 || load_le<uint32_t>(key.substr(kKeySize - 4)) != 65537)
    return fingerprint_of(make_rsa(key).get());
  return to_hex(sha256(head + modulus + tail));
}

// n0inv is -1 / modulus in 32 bits, which catches a key that was damaged at its start.
bool is_sound(std::string_view key) {
  auto word = [&](size_t at) { return load_le<uint32_t>(key.substr(at)); };
  uint32_t exponent = word(kKeySize - 4);
  return word(0) == kModulusSize / 4 && word(4) * word(8) == UINT32_MAX &&
         key[8 + kModulusSize - 1] != 0 && (exponent == 3 || exponent == 65537);
}

// adb ends a key with a NUL, and one release also put one before the comment.
std::string with_blanks_for_nuls(std::string_view bytes) {
  std::string text(bytes);
  std::ranges::replace(text, '\0', ' ');
  return text;
}

// adbkey.pub ends without a newline, so `cat` runs keys together. Gives where the line's second
// key begins, or npos.
size_t next_key_in(std::string_view line) {
  size_t at = line.find(kKeyStart, 1);
  while (at != npos && !parse_public_key(line.substr(at, kEncodedKeySize)))
    at = line.find(kKeyStart, at + 1);
  return at;
}

}  // namespace

std::string PublicKey::user() const {
  return comment.empty() ? "key " + fingerprint.substr(0, 12) : comment;
}

bool PublicKey::signed_token(std::string_view token, std::string_view signature) const {
  if (!rsa) rsa = make_rsa(bytes);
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

Result<PrivateKey> parse_private_key(std::string_view bytes) {
  auto text = decode_text(bytes);
  if (!text) return error("line {}", text.error().text);
  if (contains(*text, "ENCRYPTED"))
    return error("it is encrypted; write a plain copy with `openssl pkey -in FILE -out COPY`");
  if (parse_public_key(*text))
    return error("this is a public key; give the private one, such as ~/.android/adbkey");
  // A CI secret may have lost its line breaks, or have them as \n.
  std::string_view begin = "PRIVATE KEY-----";
  size_t first = text->find(begin);
  size_t last = text->find("-----END");
  std::string encoded;
  for (size_t i = first + begin.size(); first < last && last != npos && i < last; i++) {
    bool is_escape = (*text)[i] == '\\' || (*text)[i - 1] == '\\';
    if (!is_escape && std::isspace(octets(*text)[i]) == 0) encoded += (*text)[i];
  }
  std::string der = from_base64(encoded).value_or("");
  const unsigned char* start = octets(der);
  PrivateKey key(d2i_PrivateKey(EVP_PKEY_RSA, nullptr, &start, static_cast<long>(der.size())),
                 EVP_PKEY_free);
  ERR_clear_error();
  if (key && EVP_PKEY_is_a(key.get(), "RSA") == 1 && EVP_PKEY_get_bits(key.get()) == kModulusBits)
    return key;
  const char* wrong = "not an adb private key, which is RSA of 2,048 bits in PEM";
  return error("{}; make one with `adb keygen FILE`", trim(*text).empty() ? "it is empty" : wrong);
}

Result<std::string> generate_private_key() {
  PrivateKey key(EVP_RSA_gen(kModulusBits), EVP_PKEY_free);
  std::shared_ptr<BIO> out(BIO_new(BIO_s_mem()), BIO_free);
  if (!key || PEM_write_bio_PrivateKey(out.get(), key.get(), {}, {}, 0, {}, {}) != 1)
    return error("OpenSSL cannot make a key");
  std::string pem(BIO_ctrl_pending(out.get()), 0);
  BIO_read(out.get(), pem.data(), static_cast<int>(pem.size()));
  return pem;
}

std::string public_key_text(const EVP_PKEY* key) {
  using Number = std::unique_ptr<BIGNUM, decltype(&BN_free)>;
  auto little_endian = [](const Number& number) {
    std::string bytes(kModulusSize, 0);
    BN_bn2lebinpad(number.get(), writable_octets(bytes), kModulusSize);
    return bytes;
  };
  Number modulus(BN_new(), BN_free);
  BIGNUM* place = modulus.get();
  size_t exponent = 0;
  EVP_PKEY_get_bn_param(key, OSSL_PKEY_PARAM_RSA_N, &place);
  EVP_PKEY_get_size_t_param(key, OSSL_PKEY_PARAM_RSA_E, &exponent);
  Number r_squared(BN_new(), BN_free);
  std::unique_ptr<BN_CTX, decltype(&BN_CTX_free)> scratch(BN_CTX_new(), BN_CTX_free);
  BN_set_bit(r_squared.get(), 2 * kModulusBits);
  BN_mod(r_squared.get(), r_squared.get(), modulus.get(), scratch.get());
  // Each step of Newton's method doubles the right bits of the inverse.
  auto low_word = load_le<uint32_t>(little_endian(modulus));
  uint32_t inverse = low_word;
  for (int step = 0; step < 4; step++) inverse *= 2 - low_word * inverse;
  return to_base64(store_le<uint32_t>(kModulusSize / 4) + store_le<uint32_t>(-inverse) +
                   little_endian(modulus) + little_endian(r_squared) +
                   store_le<uint32_t>(exponent));
}

Result<PublicKey> parse_public_key(std::string_view line) {
  std::string text = with_blanks_for_nuls(line);
  line = trim(text);
  std::string_view encoded = cut(cut(line, ' ').first, '\t').first;
  if (encoded.starts_with("-----")) return error("this is a PEM key; use the line in adbkey.pub");
  auto key = from_base64(encoded);
  if (!key || key->size() != kKeySize)
    return error("not an adb public key, which is 700 characters of base64");
  std::string_view comment = trim(line.substr(encoded.size()));
  if (comment.size() >= encoded.size())
    return error("a damaged second key, or a very long comment");
  if (!is_sound(*key)) return error("a damaged adb public key");
  return PublicKey{*key, fingerprint_of_encoded(*key), std::string(comment)};
}

KeysFile parse_keys_file(std::string_view bytes) {
  // In UTF-16 a key's letters do not stand side by side, and the NULs are not adb's.
  auto text =
      decode_text(contains(bytes, kKeyStart) ? with_blanks_for_nuls(bytes) : std::string(bytes));
  if (!text) return {{}, {text.error()}};
  KeysFile file;
  for (auto [number, line] : content_lines(*text)) {
    while (!line.empty()) {
      std::string_view entry = line.substr(0, next_key_in(line));
      line.remove_prefix(entry.size());
      auto key = file.keys.size() < kMaxKeys ? parse_public_key(entry)
                                             : error("more than {} keys", kMaxKeys);
      if (key) file.keys.push_back(std::move(*key));
      if (!key) file.bad_lines.push_back(error("{}: {}", number, key.error().text));
      if (!key) break;  // it may be a note that was meant to put a key out of use
    }
  }
  return file;
}

}  // namespace adbproxy
