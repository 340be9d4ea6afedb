#include "aead.hpp"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <atomic>
#include <cstring>
#include <memory>
#include <stdexcept>

namespace ssicd {
namespace {

std::atomic<uint64_t> keys_made;

EVP_CIPHER_CTX* thread_context() {
    thread_local const auto context = [] {
        std::unique_ptr<EVP_CIPHER_CTX, decltype(&EVP_CIPHER_CTX_free)> made(EVP_CIPHER_CTX_new(),
                                                                             EVP_CIPHER_CTX_free);
        if (!made ||
            EVP_CipherInit_ex(made.get(), EVP_chacha20_poly1305(), nullptr, nullptr, nullptr, 1) != 1)
            throw std::runtime_error("this OpenSSL offers no ChaCha20-Poly1305");
        return made;
    }();
    return context.get();
}

std::array<uint8_t, Aead::kKey> hmac_sha256(Packet key, Packet message) {
    std::array<uint8_t, Aead::kKey> digest{};
    const void* const key_bytes = key.empty() ? digest.data() : key.data();  // OpenSSL refuses null
    if (!HMAC(EVP_sha256(), key_bytes, key.size(), message.data(), message.size(), digest.data(), nullptr))
        throw std::runtime_error("this OpenSSL offers no HMAC-SHA256");
    return digest;
}

}  // namespace

Aead::Aead(Packet secret, Packet salt, Packet info) : id_(++keys_made) {
    Bytes first_block = copy_of(info);
    first_block.push_back(1);
    key_ = hmac_sha256(hmac_sha256(salt, secret), first_block);
    thread_context();
}

bool Aead::run(bool encrypting, const Nonce& nonce, Packet associated, Packet in, uint8_t* out,
               uint8_t* tag) const {
    EVP_CIPHER_CTX* const context = thread_context();
    // Setting a key takes a twentieth of a long packet's time, and the packets of a batch share theirs.
    thread_local uint64_t id_in_context = 0;
    const uint8_t* const key = std::exchange(id_in_context, 0) == id_ ? nullptr : key_.data();
    if (EVP_CipherInit_ex2(context, nullptr, key, nonce.data(), encrypting, nullptr) != 1) return false;
    id_in_context = id_;

    std::array tag_only{OSSL_PARAM_construct_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, tag, kTag),
                        OSSL_PARAM_construct_end()};
    int written;
    return (encrypting || EVP_CIPHER_CTX_set_params(context, tag_only.data()) == 1) &&
           EVP_CipherUpdate(context, nullptr, &written, associated.data(), associated.size()) == 1 &&
           (in.empty() || EVP_CipherUpdate(context, out, &written, in.data(), in.size()) == 1) &&
           EVP_CipherFinal_ex(context, out + in.size(), &written) == 1 &&
           (!encrypting || EVP_CIPHER_CTX_get_params(context, tag_only.data()) == 1);
}

void Aead::encrypt(const Nonce& nonce, Packet associated, Packet plain, uint8_t* out) const {
    if (!run(true, nonce, associated, plain, out, out + plain.size()))
        throw std::runtime_error("OpenSSL failed to encrypt");
}

bool Aead::decrypt(const Nonce& nonce, Packet associated, Packet sealed, uint8_t* out) const {
    uint8_t tag[kTag];
    std::memcpy(tag, sealed.last(kTag).data(), kTag);
    return run(false, nonce, associated, sealed.first(sealed.size() - kTag), out, tag);
}

}  // namespace ssicd
