/* Names for kernels that instances.h makes once for each precision and vector size, and the choice among them. */
#define UNROLLED _Pragma("GCC unroll 16")
#define JOIN(a, b) a##_##b
#define NAMED(a, b) JOIN(a, b)
#define OWN(name) NAMED(NAMED(name, REAL), VARIANT)
#define V OWN(vector)
#define EACH(v, count) UNROLLED for (int v = 0; v < (count); v++)
#define INLINED static inline __attribute__((always_inline))
#define AT(x, row) ((V *)((REAL *)(x) + (size_t)(row) * width + lane))

#define PRECISION(name, variant, single) ((single) ? &name##_float_##variant : &name##_double_##variant)
#ifdef __x86_64__
static int has_avx(int bits) { return bits >= 256 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
static int has_wide(int bits) {
    return bits >= 512 && has_avx(bits) && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl");
}
/* The kernels `name` for vectors of at most `bits`, and rows of `bytes`, which is a multiple of 32. */
#define CHOSEN(name, bits, single, bytes)                                                                  \
    (has_wide(bits) && (bytes) % 64 == 0 ? PRECISION(name, wide, single)                                   \
     : has_avx(bits)                     ? PRECISION(name, avx, single)                                    \
                                         : PRECISION(name, base, single))
#else
#define CHOSEN(name, bits, single, bytes) PRECISION(name, base, single)
#endif
