/* One piece of an incomplete Cholesky factor in panels of 8 columns, its solves, and its derivative.

   A row of a panel is kept or dropped whole, so that all arithmetic is on dense vectors. The
   elimination is left-looking and of second order (Tismenetsky 1991, Kaporin 1998): a kept row
   is major or minor, and products of two minor rows are skipped. That adds a positive semidefinite
   matrix to the Schur complement, so it cannot cause a breakdown.

   A piece numbers its own rows first, and then its ghosts, which are rows of later pieces. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#define PANEL 8
#define BATCHES 4 /* of vectors in a backward pass; lane k of a block is in the batch k % BATCHES */
#define MARKS 64
#define FEWEST_FREED 64 /* rows of a source; fewer are not worth a new allocation */
#define MOST_LANES 64
#define MOST_PAIRS 16 /* of blocks in one pass over the factor */
enum { PLAIN, WITH_TERMS, REPLAY }; /* how a panel is assembled */
enum { DONE, BROKE_DOWN, IMPRECISE, NO_MEMORY };

/* For each panel, the stored rows below its diagonal block: starts[panel] to starts[panel + 1]. */
typedef struct {
    int64_t panels, capacity, *starts;
    int32_t *rows;
    float *values;   /* PANEL for each row */
    float *inverses; /* of the diagonal blocks, lower triangular and row-major */
} Triangle;

typedef struct {
    int64_t count;
    const int64_t *indptr;
    const int32_t *indices;
    const double *data;
} Sparse;

typedef struct {
    double major, minor, stored; /* thresholds on a row's norm, over the root of its diagonal entry */
    double safety;               /* the share of a dropped entry added to the diagonal; 1 cannot break down */
    double leeway;               /* a row counts as at least this share of the terms that cancel in it */
    double least_pivot;          /* a smaller one is lost in rounding */
} Rule;

/* A finished panel that later ones still need: major rows, then minor rows, each in rising order. */
typedef struct {
    void *values;
    int32_t *rows; /* after those of an own panel come bytes that tell which are stored */
    int32_t major, major_end, minor, minor_end; /* the parts not yet passed */
    int32_t next;                               /* in the list of those that wait for one panel */
} Source;

typedef struct {
    Sparse matrix;         /* the own rows */
    const int32_t *places; /* the piece's number for each column of the matrix, or -1 */
    Rule rule;
    int retain; /* whether the sources outlive their use, for a replay or a backward pass */
    Triangle *triangle;
    int32_t source_count; /* the own panels, and then the panels of earlier pieces that reach this one */
    Source *sources;
    double updates, bytes; /* of a row by a panel, so far; and in use now */
    double *added;         /* to each diagonal entry */
    /* Scratch, with an item for each row or each panel. */
    void *sums, *terms; /* of a panel's columns; and the sums of their terms' squares, if there is leeway */
    double *diagonal, *sizes;
    int32_t *found, *waiting;
    uint8_t *marks[3]; /* of the rows in use, of their runs of MARKS, and of the runs of those */
    int64_t page_runs;
} Elimination;

/* The derivatives of one number for each batch, by the parts of an elimination. */
typedef struct {
    void *seeds;       /* by each panel's diagonal block and stored rows, through the solves alone */
    void **sources;    /* by each source's values, or NULL while they are all zero */
    const void *tails; /* by the ghost rows, through later pieces; it points past those not yet taken */
    void *matrix;      /* by the matrix's entries */
} Adjoint;

typedef struct {
    int (*eliminate)(Elimination *, int32_t);
    int (*replay)(Elimination *, int32_t);
    int (*reverse)(Elimination *, Adjoint *, int32_t);
    void (*seed)(const Triangle *, int64_t, const void **, const void **, int, int, double, int, void *);
} Eliminator;

typedef struct {
    void (*forward)(const Triangle *, int64_t, void *, int);
    void (*backward)(const Triangle *, int64_t, const void *, void *, int);
    void (*multiply)(const Sparse *, const void *, void *, double *, int);
} Panels;

/* Touching small pages for the first time takes as long as several solves, so ask for large ones. */
static void prefer_huge_pages(void *array, size_t bytes) {
#ifdef MADV_HUGEPAGE
    const size_t page = 4096, before = (uintptr_t)array % page;
    if (bytes >= 1 << 22) madvise((char *)array - before, bytes + before, MADV_HUGEPAGE);
#endif
}

static int resize(void *array, size_t bytes) {
    void *moved = realloc(*(void **)array, bytes);
    if (moved) *(void **)array = moved;
    if (moved) prefer_huge_pages(moved, bytes);
    return moved != NULL;
}

static int make_room(Triangle *t, int64_t needed) {
    if (needed <= t->capacity) return 1;
    t->capacity = needed * 3 / 2 + 1024;
    return resize(&t->rows, t->capacity * sizeof(int32_t)) && resize(&t->values, t->capacity * PANEL * sizeof(float));
}

/* Note that a row of the sums is in use. Plain stores do not wait for each other, as setting bits would. */
static inline void touch(uint8_t *rows, uint8_t *lines, uint8_t *pages, int32_t row) {
    rows[row] = lines[row / MARKS] = pages[row / (MARKS * MARKS)] = 1;
}

/* Clear a run of MARKS marks, and return them as bits. */
static inline uint64_t take_marks(uint8_t *marks) {
    uint64_t bits = 0, eight;
    for (int k = 0; k < MARKS; k += 8) {
        memcpy(&eight, marks + k, sizeof eight);
        bits |= (eight * 0x0102040810204080ULL >> 56) << k;
    }
    memset(marks, 0, MARKS);
    return bits;
}

#define EACH_MARK(index, marks, run)                                                                       \
    for (uint64_t index##_bits = take_marks((marks) + (size_t)(run) * MARKS), index;                       \
         index##_bits && (index = (run) * MARKS + __builtin_ctzll(index##_bits), 1); index##_bits &= index##_bits - 1)

#define STORED_BYTES (PANEL * sizeof(float) + sizeof(int32_t))

/* Put a source on the list of the next own panel that it updates. Returns whether it has any use left. */
static inline int pass_on(Elimination *e, int32_t source) {
    Source *s = e->sources + source;
    if (s->major == s->major_end) return 0;
    int32_t row = s->rows[s->major];
    if (s->minor < s->minor_end && s->rows[s->minor] < row) row = s->rows[s->minor];
    if (row / PANEL < e->triangle->panels) {
        s->next = e->waiting[row / PANEL];
        e->waiting[row / PANEL] = source;
    }
    return 1;
}

/* Put a source on the list of the last own panel among the rows that it has passed. */
static inline void pass_back(Elimination *e, int32_t source) {
    Source *s = e->sources + source;
    int32_t row = s->major > 0 ? s->rows[s->major - 1] : -1;
    if (s->minor > s->major_end && s->rows[s->minor - 1] > row) row = s->rows[s->minor - 1];
    if (row < 0) return;
    s->next = e->waiting[row / PANEL];
    e->waiting[row / PANEL] = source;
}

static inline int bad_pivot(const Rule *rule, double pivot) {
    return pivot > -rule->least_pivot ? IMPRECISE : BROKE_DOWN;
}

/* Overwrite the lower triangle of `l` with its Cholesky factor, and invert that. */
static inline int invert_block(const Rule *rule, double l[PANEL][PANEL], double *inverse) {
    memset(inverse, 0, PANEL * PANEL * sizeof(double));
    for (int j = 0; j < PANEL; j++)
        for (int i = j; i < PANEL; i++) {
            double sum = l[i][j];
            for (int k = 0; k < j; k++) sum -= l[i][k] * l[j][k];
            if (i > j) l[i][j] = sum * inverse[j * PANEL + j];
            else if (sum > rule->least_pivot && sum < INFINITY) inverse[j * PANEL + j] = 1 / sqrt(sum);
            else return bad_pivot(rule, sum);
        }
    for (int j = 0; j < PANEL; j++)
        for (int i = j + 1; i < PANEL; i++) {
            double sum = 0;
            for (int k = j; k < i; k++) sum -= l[i][k] * inverse[k * PANEL + j];
            inverse[i * PANEL + j] = sum * inverse[i * PANEL + i];
        }
    return DONE;
}

static inline void invert_lower(const float *lower, double inverse[PANEL][PANEL]) {
    for (int i = 0; i < PANEL; i++) {
        for (int j = 0; j < PANEL; j++) inverse[i][j] = i == j;
        for (int k = 0; k < i; k++)
            for (int j = 0; j < PANEL; j++) inverse[i][j] -= lower[i * PANEL + k] * inverse[k][j];
        for (int j = 0; j < PANEL; j++) inverse[i][j] *= 1.0 / lower[i * PANEL + i];
    }
}

/* Products of tiny entries underflow, which some processors handle very slowly. Returns the mode before. */
static unsigned flush_underflows(void) {
#ifdef __x86_64__
    const unsigned before = _mm_getcsr();
    _mm_setcsr(before | _MM_FLUSH_ZERO_ON);
    return before;
#else
    return 0;
#endif
}

static void restore_underflows(unsigned before) {
#ifdef __x86_64__
    _mm_setcsr(before);
#endif
}

#include "variants.h"
#define KERNELS "elimination.h"
#define ROW_WISE
#include "instances.h"
#undef ROW_WISE
#define KERNELS "panels.h"
#include "instances.h"

static const Eliminator *eliminator_for(int bits, int single) { return CHOSEN(eliminator, bits, single, 64); }
static const Panels *panels_for(int bits, int single, int width) {
    return CHOSEN(panels, bits, single, width * (single ? 4 : 8));
}
