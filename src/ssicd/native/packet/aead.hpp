// ChaCha20-Poly1305 (RFC 8439) and HKDF-SHA256 (RFC 5869), from the system's OpenSSL 3.
//
// Python itself depends on that library. It is loaded at run time, so a build needs no headers.
#pragma once

#include <array>

#include "bytes.hpp"

namespace ssicd {

/// Any thread may use it. All keys share their thread's OpenSSL context, which so stays in the cache.
class Aead {
  public:
    static constexpr size_t kKey = 32, kTag = 16;

    /// Derives the key with HKDF. Throws std::runtime_error if OpenSSL or its cipher is missing.
    Aead(Packet secret, Packet salt, Packet info);

    /// Writes the ciphertext and then the tag. The nonce is `counter` in twelve big-endian bytes.
    void encrypt(uint64_t counter, Packet associated, Packet plain, uint8_t* out) const;

    /// `sealed` ends with the tag. `out` holds nothing of use unless this returns true.
    bool decrypt(uint64_t counter, Packet associated, Packet sealed, uint8_t* out) const;

  private:
    bool run(bool encrypting, uint64_t counter, Packet associated, Packet in, uint8_t* out,
             uint8_t* tag) const;

    std::array<uint8_t, kKey> key_;
};

}  // namespace ssicd
