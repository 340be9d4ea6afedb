// A table from short keys to pointers that costs one cache miss, where std::unordered_map costs three.
#pragma once

#include <cstring>
#include <utility>
#include <vector>

#include "offload.hpp"

namespace ssicd {

template <class T> class Directory {
  public:
    static constexpr size_t kMaxKeyBytes = 16;

    size_t size() const { return size_; }
    void clear() { *this = {}; }

    /// Null if it is not there.
    T* find(Packet key) const { return slots_[place(Key(key))].value; }

    void put(Packet key, T* value) {
        if (4 * size_ >= slots_.size()) {
            for (const Slot& old : std::exchange(slots_, std::vector<Slot>(2 * slots_.size())))
                if (old.value) slots_[place(old.key)] = old;
        }
        Slot& slot = slots_[place(Key(key))];
        size_ += !slot.value;
        slot = {Key(key), value};
    }

  private:
    struct Key {
        uint64_t words[2]{}, length = 0;

        Key() = default;
        explicit Key(Packet bytes) : length(bytes.size()) { std::memcpy(words, bytes.data(), length); }
        bool operator==(const Key&) const = default;
    };
    struct Slot {
        Key key;
        T* value = nullptr;
    };

    /// Keys come from peers, so the hash is keyed with where the table happens to lie.
    size_t place(const Key& key) const {
        uint64_t hash = reinterpret_cast<uintptr_t>(slots_.data());
        for (uint64_t word : key.words) hash = (hash ^ word) * 0x9E3779B97F4A7C15, hash ^= hash >> 32;
        for (;; ++hash) {
            const size_t at = hash & (slots_.size() - 1);
            if (!slots_[at].value || slots_[at].key == key) return at;
        }
    }

    std::vector<Slot> slots_ = std::vector<Slot>(16);
    size_t size_ = 0;
};

}  // namespace ssicd
