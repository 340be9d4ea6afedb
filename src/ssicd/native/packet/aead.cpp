#include "aead.hpp"

#include <dlfcn.h>

#include <cstring>
#include <memory>
#include <stdexcept>

namespace ssicd {
namespace {

constexpr int kGetTag = 0x10, kSetTag = 0x11;  // EVP_CTRL_AEAD_*

struct OpenSsl {
    void* library = dlopen("libcrypto.so.3", RTLD_NOW);

    template <class F> F* find(const char* name) {
        void* function = library ? dlsym(library, name) : nullptr;
        if (!function) throw std::runtime_error("OpenSSL 3 (libcrypto.so.3) is missing");
        return reinterpret_cast<F*>(function);
    }

    using Init = int(void*, const void*, void*, const uint8_t*, const uint8_t*, int);
    using Update = int(void*, uint8_t*, int*, const uint8_t*, int);
    const void* (*cipher)() = find<const void*()>("EVP_chacha20_poly1305");
    void* (*create)() = find<void*()>("EVP_CIPHER_CTX_new");
    Init* init = find<Init>("EVP_CipherInit_ex");
    Update* update = find<Update>("EVP_CipherUpdate");
    int (*finish)(void*, uint8_t*, int*) = find<int(void*, uint8_t*, int*)>("EVP_CipherFinal_ex");
    int (*control)(void*, int, int, void*) = find<int(void*, int, int, void*)>("EVP_CIPHER_CTX_ctrl");
    void (*destroy)(void*) = find<void(void*)>("EVP_CIPHER_CTX_free");
    const void* (*sha256)() = find<const void*()>("EVP_sha256");
    using Hmac = uint8_t*(const void*, const void*, int, const uint8_t*, size_t, uint8_t*, unsigned*);
    Hmac* hmac = find<Hmac>("HMAC");
};

const OpenSsl& openssl() {
    static const OpenSsl loaded;
    return loaded;
}

void* thread_context() {
    const OpenSsl& ssl = openssl();
    thread_local const auto context = [&] {
        std::unique_ptr<void, void (*)(void*)> made(ssl.create(), ssl.destroy);
        if (!made || ssl.init(made.get(), ssl.cipher(), nullptr, nullptr, nullptr, 1) != 1)
            throw std::runtime_error("this OpenSSL offers no ChaCha20-Poly1305");
        return made;
    }();
    return context.get();
}

std::array<uint8_t, Aead::kKey> hmac_sha256(Packet key, Packet message) {
    std::array<uint8_t, Aead::kKey> digest{};
    const void* const key_bytes = key.empty() ? digest.data() : key.data();  // OpenSSL refuses null
    if (!openssl().hmac(openssl().sha256(), key_bytes, key.size(), message.data(), message.size(),
                        digest.data(), nullptr))
        throw std::runtime_error("this OpenSSL offers no HMAC-SHA256");
    return digest;
}

}  // namespace

Aead::Aead(Packet secret, Packet salt, Packet info) {
    Bytes first_block = copy_of(info);
    first_block.push_back(1);
    key_ = hmac_sha256(hmac_sha256(salt, secret), first_block);
    thread_context();
}

bool Aead::run(bool encrypting, uint64_t counter, Packet associated, Packet in, uint8_t* out,
               uint8_t* tag) const {
    const OpenSsl& ssl = openssl();
    void* const context = thread_context();
    uint8_t nonce[12]{};
    for (int byte = 0; byte < 8; ++byte) nonce[11 - byte] = counter >> 8 * byte;
    int written;
    return ssl.init(context, nullptr, nullptr, key_.data(), nonce, encrypting) == 1 &&
           (encrypting || ssl.control(context, kSetTag, kTag, tag) == 1) &&
           ssl.update(context, nullptr, &written, associated.data(), associated.size()) == 1 &&
           (in.empty() || ssl.update(context, out, &written, in.data(), in.size()) == 1) &&
           ssl.finish(context, out + in.size(), &written) == 1 &&
           (!encrypting || ssl.control(context, kGetTag, kTag, tag) == 1);
}

void Aead::encrypt(uint64_t counter, Packet associated, Packet plain, uint8_t* out) const {
    if (!run(true, counter, associated, plain, out, out + plain.size()))
        throw std::runtime_error("OpenSSL failed to encrypt");
}

bool Aead::decrypt(uint64_t counter, Packet associated, Packet sealed, uint8_t* out) const {
    uint8_t tag[kTag];
    std::memcpy(tag, sealed.last(kTag).data(), kTag);
    return run(false, counter, associated, sealed.first(sealed.size() - kTag), out, tag);
}

}  // namespace ssicd
