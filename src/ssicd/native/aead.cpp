#include "aead.hpp"

#include <dlfcn.h>

#include <cstring>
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
    void* context = create();

    OpenSsl() {
        if (!context || init(context, cipher(), nullptr, nullptr, nullptr, 1) != 1)
            throw std::runtime_error("this OpenSSL offers no ChaCha20-Poly1305");
    }
};

const OpenSsl& openssl() {
    static const OpenSsl loaded;
    return loaded;
}

}  // namespace

Aead::Aead(Packet key) {
    if (key.size() != kKey) throw std::invalid_argument("need a key of 32 bytes");
    std::memcpy(key_.data(), key.data(), kKey);
    openssl();
}

bool Aead::run(bool encrypting, uint64_t counter, Packet associated, Packet in, uint8_t* out, uint8_t* tag) {
    const OpenSsl& ssl = openssl();
    void* const context = ssl.context;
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

void Aead::encrypt(uint64_t counter, Packet associated, Packet plain, uint8_t* out) {
    if (!run(true, counter, associated, plain, out, out + plain.size()))
        throw std::runtime_error("OpenSSL failed to encrypt");
}

bool Aead::decrypt(uint64_t counter, Packet associated, Packet sealed, uint8_t* out) {
    uint8_t tag[kTag];
    std::memcpy(tag, sealed.last(kTag).data(), kTag);
    return run(false, counter, associated, sealed.first(sealed.size() - kTag), out, tag);
}

}  // namespace ssicd
