/* The solves of incomplete.h and the product with the matrix, for one precision and vector size.
   They take `held` vectors of each row at a time, as many as the registers hold for a whole panel. */
typedef REAL V __attribute__((vector_size(BYTES), may_alias));

#define CHUNK 64 /* rows of a panel at a time, which a solve in double precision widens first */
#define TARGETS 4

TARGET INLINED const REAL *OWN(widened)(const float *stored, int count, REAL *values) {
    if (sizeof(REAL) == sizeof(float)) return (const REAL *)stored;
    for (int k = 0; k < count * PANEL; k++) values[k] = stored[k];
    return values;
}

/* Subtract the panel's `own` rows from several `targets` at once, whose sums then do not wait for each other. */
TARGET INLINED void OWN(update)(void *x, int width, int lane, V own[PANEL][2], const int32_t *rows,
                                const REAL *values, const int targets, const int held) {
    V sum[TARGETS][2];
    EACH(k, targets) EACH(v, held) sum[k][v] = AT(x, rows[k])[v];
    EACH(c, PANEL) EACH(k, targets) EACH(v, held) sum[k][v] -= values[k * PANEL + c] * own[c][v];
    EACH(k, targets) EACH(v, held) AT(x, rows[k])[v] = sum[k][v];
}

TARGET INLINED void OWN(forward_by)(const Triangle *t, int64_t offset, void *x, int width, const int held) {
    REAL buffer[CHUNK * PANEL] __attribute__((aligned(64)));
    const int64_t last = t->starts[t->panels];
    for (int64_t panel = 0; panel < t->panels; panel++) {
        const int64_t top = offset + panel * PANEL;
        const float *inverse = t->inverses + panel * PANEL * PANEL;
        for (int lane = 0; lane < width; lane += LANES) {
            V own[PANEL];
            EACH(c, PANEL) own[c] = *AT(x, top + c);
            EACH(c, PANEL) {
                V sum = {0};
                __builtin_prefetch(inverse + (2 * PANEL + c) * PANEL);
                __builtin_prefetch(AT(x, top + 2 * PANEL + c));
                EACH(k, c + 1) sum += (REAL)inverse[c * PANEL + k] * own[k];
                *AT(x, top + c) = sum;
            }
        }
        for (int64_t first = t->starts[panel]; first < t->starts[panel + 1]; first += CHUNK) {
            const int count = t->starts[panel + 1] - first < CHUNK ? t->starts[panel + 1] - first : CHUNK;
            const REAL *values = OWN(widened)(t->values + first * PANEL, count, buffer);
            const int32_t *rows = t->rows + first, *coming = first + 2 * count <= last ? rows + count : rows;
            for (int lane = 0; lane < width; lane += LANES * held) {
                V own[PANEL][2];
                EACH(c, PANEL) EACH(v, held) own[c][v] = AT(x, top + c)[v];
                int k = 0;
                for (; k + TARGETS <= count; k += TARGETS) {
                    EACH(j, TARGETS / 2) __builtin_prefetch(t->values + (first + k + 2 * j + 2 * CHUNK) * PANEL);
                    EACH(j, TARGETS) EACH(v, held) __builtin_prefetch(AT(x, coming[k + j]) + v);
                    OWN(update)(x, width, lane, own, rows + k, values + k * PANEL, TARGETS, held);
                }
                for (; k < count; k++) OWN(update)(x, width, lane, own, rows + k, values + k * PANEL, 1, held);
            }
        }
    }
}

TARGET INLINED void OWN(backward_by)(const Triangle *t, int64_t offset, const void *b, void *x, int width,
                                     const int held) {
    REAL buffer[CHUNK * PANEL] __attribute__((aligned(64)));
    for (int64_t panel = t->panels - 1; panel >= 0; panel--) {
        const int64_t top = offset + panel * PANEL, length = t->starts[panel + 1] - t->starts[panel];
        const void *from = b;
        for (int64_t first = t->starts[panel]; first < t->starts[panel + 1]; first += CHUNK, from = x) {
            const int count = t->starts[panel + 1] - first < CHUNK ? t->starts[panel + 1] - first : CHUNK;
            const REAL *values = OWN(widened)(t->values + first * PANEL, count, buffer);
            const int32_t *rows = t->rows + first, *coming = first >= length ? rows - length : rows;
            for (int lane = 0; lane < width; lane += LANES * held) {
                V own[PANEL][2];
                EACH(c, PANEL) EACH(v, held) own[c][v] = AT(from, top + c)[v];
                for (int k = 0; k < count; k++) {
                    const V *source = AT(x, rows[k]);
                    __builtin_prefetch(t->values + (first + k - length - 2 * CHUNK) * PANEL);
                    EACH(v, held) __builtin_prefetch(AT(x, coming[k]) + v);
                    EACH(c, PANEL) EACH(v, held) own[c][v] -= values[k * PANEL + c] * source[v];
                }
                EACH(c, PANEL) EACH(v, held) AT(x, top + c)[v] = own[c][v];
            }
        }
        const float *inverse = t->inverses + panel * PANEL * PANEL;
        for (int lane = 0; lane < width; lane += LANES) {
            V own[PANEL];
            EACH(c, PANEL) own[c] = *AT(from, top + c);
            EACH(c, PANEL) {
                V sum = {0};
                __builtin_prefetch(inverse + (c - 2 * PANEL) * PANEL);
                __builtin_prefetch(AT(b, top + c - 2 * PANEL));
                __builtin_prefetch(AT(x, top + c - 2 * PANEL));
                EACH(k, PANEL - c) sum += (REAL)inverse[(c + k) * PANEL + c] * own[c + k];
                *AT(x, top + c) = sum;
            }
        }
    }
}

#define HOLDS_TWO (BYTES == 64 && width % (2 * LANES) == 0)

/* x <- inverse(L) x, for a piece whose own rows begin at `offset`. */
TARGET static void OWN(forward)(const Triangle *t, int64_t offset, void *x, int width) {
    if (HOLDS_TWO) OWN(forward_by)(t, offset, x, width, 2);
    else OWN(forward_by)(t, offset, x, width, 1);
}

/* x <- inverse(L') b on the piece's own rows, where the later rows of x are known. b may be x. */
TARGET static void OWN(backward)(const Triangle *t, int64_t offset, const void *b, void *x, int width) {
    if (HOLDS_TWO) OWN(backward_by)(t, offset, b, x, width, 2);
    else OWN(backward_by)(t, offset, b, x, width, 1);
}

/* The product is in double precision even for blocks of floats, since its sums cancel. They restart every
   RUN rows, to keep rounding small. Rows are fetched AHEAD entries before their use. */
#define RUN 256
#define AHEAD 48
#define DOUBLES (BYTES / 8)
typedef double OWN(doubles) __attribute__((vector_size(BYTES), may_alias));
typedef REAL OWN(narrow) __attribute__((vector_size(DOUBLES * sizeof(REAL)), may_alias));

TARGET INLINED OWN(doubles) OWN(load)(const void *row, int v) {
    OWN(doubles) wide; /* the compiler makes one instruction of this loop, but not of its own conversion */
    EACH(k, DOUBLES) wide[k] = ((const REAL *)row)[v * DOUBLES + k];
    return wide;
}

TARGET INLINED void OWN(multiply_by)(const Sparse *a, const void *x, void *y, double *forms, int width,
                                     const int held) {
    const int64_t last = a->indptr[a->count] - 1;
    for (int64_t first = 0; first < a->count; first += RUN)
        for (int lane = 0; lane < width; lane += DOUBLES * held) {
            OWN(doubles) form[4] = {{0}};
            for (int64_t i = first; i < first + RUN && i < a->count; i++) {
                OWN(doubles) sum[4] = {{0}};
                for (int64_t at = a->indptr[i]; at < a->indptr[i + 1]; at++) {
                    const char *coming = (char *)AT(x, a->indices[at + AHEAD < last ? at + AHEAD : last]);
                    EACH(line, (int)(held * sizeof(OWN(narrow)) + 63) / 64) __builtin_prefetch(coming + 64 * line);
                    EACH(v, held) sum[v] += a->data[at] * OWN(load)(AT(x, a->indices[at]), v);
                }
                EACH(v, held) {
                    if (y) ((OWN(narrow) *)AT(y, i))[v] = __builtin_convertvector(sum[v], OWN(narrow));
                    form[v] += sum[v] * OWN(load)(AT(x, i), v);
                }
            }
            EACH(v, held) ((OWN(doubles) *)(forms + lane))[v] += form[v];
        }
}

/* y <- A x unless y is NULL, and forms += x'Ax. */
TARGET static void OWN(multiply)(const Sparse *a, const void *x, void *y, double *forms, int width) {
    if (width % (4 * DOUBLES) == 0) OWN(multiply_by)(a, x, y, forms, width, 4);
    else if (width % (2 * DOUBLES) == 0) OWN(multiply_by)(a, x, y, forms, width, 2);
    else OWN(multiply_by)(a, x, y, forms, width, 1);
}

static const Panels OWN(panels) = {OWN(forward), OWN(backward), OWN(multiply)};
