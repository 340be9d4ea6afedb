// ChaCha20-Poly1305 (RFC 8439) and HKDF-SHA256 (RFC 5869), from the system's OpenSSL 3.
#pragma once

#include <array>

#include "../bytes.hpp"

namespace ssicd {

/// Any thread may use it. All keys share their thread's OpenSSL context, which so stays in the cache.
class Aead {
  public:
    static constexpr size_t kKey = 32, kTag = 16;
    using Nonce = std::array<uint8_t, 12>;

    /// Derives the key with HKDF. Throws std::runtime_error if OpenSSL lacks the cipher.
    Aead(Packet secret, Packet salt, Packet info);

    /// Writes the ciphertext and then the tag.
    void encrypt(const Nonce& nonce, Packet associated, Packet plain, uint8_t* out) const;

    /// `sealed` ends with the tag. `out` holds nothing of use unless this returns true.
    bool decrypt(const Nonce& nonce, Packet associated, Packet sealed, uint8_t* out) const;

  private:
    bool run(bool encrypting, const Nonce& nonce, Packet associated, Packet in, uint8_t* out,
             uint8_t* tag) const;

    std::array<uint8_t, kKey> key_;
    uint64_t id_;  // from 1, and shared only by copies
};

}  // namespace ssicd
