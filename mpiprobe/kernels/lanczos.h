/* One Lanczos step for a block of vectors, in one pass over a symmetric matrix.

   Blocks are row-major and aligned to 64 bytes; each column ("lane") is its own recurrence.
   The step that writes y also needs y'Ay for the next one. By symmetry that is
   sum_i y_i (a_ii y_i + 2 sum_j a_ij y_j) over the rows j visited before i, whose y is new
   already and still in cache. So each row stores those entries first. */
#include <stdint.h>
#include <stddef.h>

typedef struct {
    const int64_t *runs;    /* [first, end) of the rows, in the order of the visit */
    int64_t run_count;
    const int32_t *counts;  /* for each visited row: entries to earlier rows, then to the others */
    const int32_t *columns; /* columns[-1] must be readable */
    const double *values, *diagonal;
} Sweep;

typedef struct {
    const double *x;
    double *y;
    const double *factors;  /* rows a, b, c: y <- a Ax + b x + c y */
    double *sums;           /* rows y'y and y'Ay */
    double *total;          /* if not null: total += u x + w y */
    const double *weights;  /* rows u, w */
} Step;

typedef void (*StepKernel)(const Sweep *, const Step *);
typedef void (*FormKernel)(const Sweep *, const double *, double *);
typedef struct { int width; StepKernel step; FormKernel form; } Kernels;

typedef double d1 __attribute__((may_alias));
typedef double d2 __attribute__((vector_size(16), may_alias));
typedef double d4 __attribute__((vector_size(32), may_alias));
typedef double d8 __attribute__((vector_size(64), may_alias));

#define AHEAD_BYTES 2048
#define EACH(N) _Pragma("GCC unroll 16") for (int v = 0; v < N; v++)
#define FETCH(address, bytes, write) \
    _Pragma("GCC unroll 4") for (size_t at = 0; at < bytes; at += 64) \
        __builtin_prefetch((const char *)(address) + at, write, 3)

/* A row of a block is N vectors of type V. Sums restart with each run, to keep rounding small. */
#define DEFINE_KERNELS(NAME, TARGET, V, N)                                                     \
    TARGET static void step_##NAME(const Sweep *m, const Step *s) {                            \
        const V *x = (const V *)s->x, *factors = (const V *)s->factors;                        \
        const V *weights = (const V *)s->weights;                                              \
        V *y = (V *)s->y, *sums = (V *)s->sums, *total = (V *)s->total;                        \
        const int32_t *count = m->counts, *column = m->columns;                                \
        const double *value = m->values, *diagonal = m->diagonal;                              \
        for (int64_t run = 0; run < m->run_count; run++) {                                     \
            V square[N], form[N];                                                              \
            EACH(N) square[v] = form[v] = (V){0};                                              \
            for (int64_t i = m->runs[2 * run], end = m->runs[2 * run + 1]; i < end; i++) {     \
                V ax[N], ay[N];                                                                \
                const double d = *diagonal++;                                                  \
                const int32_t earlier = *count++, later = *count++;                            \
                __builtin_prefetch(value + 128);                                               \
                __builtin_prefetch(column + 128);                                              \
                FETCH((const char *)(y + i * N) + AHEAD_BYTES, sizeof ax, 1);                  \
                FETCH((const char *)(x + (size_t)column[earlier + later - 1] * N) + AHEAD_BYTES, \
                      sizeof ax, 0);                                                           \
                EACH(N) { ax[v] = d * x[i * N + v]; ay[v] = (V){0}; }                          \
                for (int32_t k = 0; k < earlier; k++) {                                        \
                    const size_t j = (size_t)*column++ * N;                                    \
                    const double a = *value++;                                                 \
                    EACH(N) { ax[v] += a * x[j + v]; ay[v] += a * y[j + v]; }                  \
                }                                                                              \
                for (int32_t k = 0; k < later; k++) {                                          \
                    const size_t j = (size_t)*column++ * N;                                    \
                    const double a = *value++;                                                 \
                    EACH(N) ax[v] += a * x[j + v];                                             \
                }                                                                              \
                EACH(N) {                                                                      \
                    V next = factors[N + v] * x[i * N + v] + factors[2 * N + v] * y[i * N + v]; \
                    next += factors[v] * ax[v];                                                \
                    y[i * N + v] = next;                                                       \
                    square[v] += next * next;                                                  \
                    form[v] += next * (d * next + 2.0 * ay[v]);                                \
                    if (total) total[i * N + v] += weights[v] * x[i * N + v] + weights[N + v] * next; \
                }                                                                              \
            }                                                                                  \
            EACH(N) { sums[v] += square[v]; sums[N + v] += form[v]; }                          \
        }                                                                                      \
    }                                                                                          \
    TARGET static void form_##NAME(const Sweep *m, const double *block, double *out) {         \
        const V *y = (const V *)block;                                                         \
        V *sums = (V *)out;                                                                    \
        const int32_t *count = m->counts, *column = m->columns;                                \
        const double *value = m->values, *diagonal = m->diagonal;                              \
        for (int64_t run = 0; run < m->run_count; run++) {                                     \
            V square[N], form[N];                                                              \
            EACH(N) square[v] = form[v] = (V){0};                                              \
            for (int64_t i = m->runs[2 * run], end = m->runs[2 * run + 1]; i < end; i++) {     \
                V ay[N];                                                                       \
                const double d = *diagonal++;                                                  \
                const int32_t earlier = *count++, later = *count++;                            \
                FETCH((const char *)(y + i * N) + AHEAD_BYTES, sizeof ay, 0);                  \
                EACH(N) ay[v] = (V){0};                                                        \
                for (int32_t k = 0; k < earlier; k++) {                                        \
                    const size_t j = (size_t)column[k] * N;                                    \
                    EACH(N) ay[v] += value[k] * y[j + v];                                      \
                }                                                                              \
                column += earlier + later;                                                     \
                value += earlier + later;                                                      \
                EACH(N) {                                                                      \
                    const V own = y[i * N + v];                                                \
                    square[v] += own * own;                                                    \
                    form[v] += own * (d * own + 2.0 * ay[v]);                                  \
                }                                                                              \
            }                                                                                  \
            EACH(N) { sums[v] += square[v]; sums[N + v] += form[v]; }                          \
        }                                                                                      \
    }

#define ENTRY(NAME, WIDTH) {WIDTH, step_##NAME, form_##NAME}

/* 128-bit vectors: SSE2 and NEON, which every x86-64 and aarch64 has. */
DEFINE_KERNELS(base1, , d1, 1)
DEFINE_KERNELS(base2, , d2, 1)
DEFINE_KERNELS(base4, , d2, 2)
DEFINE_KERNELS(base8, , d2, 4)
DEFINE_KERNELS(base16, , d2, 8)
static const Kernels base_kernels[] = {
    ENTRY(base1, 1), ENTRY(base2, 2), ENTRY(base4, 4), ENTRY(base8, 8), ENTRY(base16, 16), {0}};

#ifdef __x86_64__
#define AVX2 __attribute__((target("avx2,fma")))
#define AVX512 __attribute__((target("avx512f,fma")))
DEFINE_KERNELS(fma1, AVX2, d1, 1)
DEFINE_KERNELS(fma2, AVX2, d2, 1)
DEFINE_KERNELS(avx4, AVX2, d4, 1)
DEFINE_KERNELS(avx8, AVX2, d4, 2)
DEFINE_KERNELS(avx12, AVX2, d4, 3)
DEFINE_KERNELS(avx16, AVX2, d4, 4)
DEFINE_KERNELS(wide8, AVX512, d8, 1)
DEFINE_KERNELS(wide16, AVX512, d8, 2)
DEFINE_KERNELS(wide24, AVX512, d8, 3)
DEFINE_KERNELS(wide32, AVX512, d8, 4)
static const Kernels avx2_kernels[] = {
    ENTRY(fma1, 1), ENTRY(fma2, 2), ENTRY(avx4, 4), ENTRY(avx8, 8), ENTRY(avx12, 12), ENTRY(avx16, 16), {0}};
static const Kernels avx512_kernels[] = {
    ENTRY(fma1, 1), ENTRY(fma2, 2), ENTRY(avx4, 4), ENTRY(wide8, 8), ENTRY(avx12, 12),
    ENTRY(wide16, 16), ENTRY(wide24, 24), ENTRY(wide32, 32), {0}};
#endif

/* The kernels for vectors of so many bits, or null if this processor has none that wide. */
static const Kernels *kernels_for(int bits) {
#ifdef __x86_64__
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (bits == 512 && avx2 && __builtin_cpu_supports("avx512f")) return avx512_kernels;
    if (bits == 256 && avx2) return avx2_kernels;
#endif
    return bits == 128 ? base_kernels : NULL;
}
