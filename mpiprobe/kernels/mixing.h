/* Counter-based randomness: a value depends on (stream, row) alone, never on who computes it.
   Checkpoints rely on these bits, so they must not change. */
#include <stdint.h>

/* The SplitMix64 finalizer of Steele, Lea and Flood. */
static inline uint64_t mix(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL;
    return z ^ (z >> 31);
}

static inline uint64_t random_bits(uint64_t stream, uint64_t row) {
    return mix(stream + (row + 1) * 0x9E3779B97F4A7C15ULL);
}

static inline double random_sign(uint64_t stream, uint64_t row) {
    return 1.0 - 2.0 * (double)(random_bits(stream, row) >> 63);
}
