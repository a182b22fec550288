/* The elimination run backward, which gives a derivative by every entry of the matrix at once.
   elimination.h includes this file. Where the elimination has a number, its adjoint has a Cell, with one for
   each batch. A row of 8 cells is SPANS vectors, of which the registers take HELD at a time. */
#define Cell OWN(cell)
#define Span OWN(span)
#define Cells OWN(cells)
#define SPAN_CELLS ((int)(BYTES > BATCHES * sizeof(REAL) ? BYTES / (BATCHES * sizeof(REAL)) : 1))
#define SPANS (PANEL / SPAN_CELLS)
#define HELD (BYTES == 64 ? 2 : 1)
typedef REAL Cell __attribute__((vector_size(BATCHES * sizeof(REAL)), may_alias));
typedef REAL Span __attribute__((vector_size(SPAN_CELLS * sizeof(Cell)), may_alias));
typedef union { Cell at[PANEL]; Span spans[SPANS]; } __attribute__((may_alias)) Cells;

#pragma GCC diagnostic ignored "-Wpsabi" /* a function that returns a span is always inlined */

/* The cell, in each place of a span. */
TARGET INLINED Span OWN(repeated)(const Cell *cell) {
#if BYTES == 64
    if (sizeof(REAL) == 4) return (Span)_mm512_broadcast_f32x4(*(const __m128 *)cell);
    return (Span)_mm512_broadcast_f64x4(*(const __m256d *)cell);
#else
    Span span;
    EACH(k, SPAN_CELLS * BATCHES) span[k] = (*cell)[k % BATCHES];
    return span;
#endif
}

/* The row, with each number in all batches. */
TARGET INLINED void OWN(batched)(Cells *cells, const Row *row) {
    EACH(v, SPANS) {
        Span span;
        EACH(k, SPAN_CELLS * BATCHES) span[k] = row->at[v * SPAN_CELLS + k / BATCHES];
        cells->spans[v] = span;
    }
}

/* Subtract weight * u[row] * y[column] of each pair of blocks from the seeds, on the factor's pattern.
   With `pooled`, each batch gets the sum over all lanes. */
#define SEEDED 4 /* rows at a time, whose sums then do not wait for each other */
TARGET static void OWN(seed)(const Triangle *t, int64_t first, const void **us, const void **ys, int pairs,
                             int width, double weight, int pooled, void *seeds) {
    const int cells = width / BATCHES;
    Cells columns[MOST_PAIRS * MOST_LANES / BATCHES], *seed = seeds;
    for (int64_t panel = 0; panel < t->panels; panel++) {
        const int64_t top = first + panel * PANEL, count = PANEL + t->starts[panel + 1] - t->starts[panel];
        const int32_t *rows = t->rows + t->starts[panel];
        for (int pair = 0; pair < pairs; pair++)
            for (int cell = 0; cell < cells; cell++)
                EACH(c, PANEL) columns[pair * cells + cell].at[c] = ((Cell *)ys[pair])[(top + c) * cells + cell];
        for (int64_t k = 0; k < count; k += SEEDED) {
            size_t at[SEEDED];
            EACH(j, SEEDED) at[j] = (k + j < PANEL ? top + k + j : k + j < count ? rows[k + j - PANEL] : top) * cells;
            EACH(j, SEEDED) EACH(v, SPANS) __builtin_prefetch(seed[k + j + 4 * SEEDED].spans + v);
            for (int span = 0; span < SPANS; span += 2) {
                Span sum[SEEDED][2] = {{{0}}};
                for (int pair = 0; pair < pairs; pair++)
                    for (int cell = 0; cell < cells; cell++)
                        EACH(j, SEEDED) {
                            const Span u = OWN(repeated)((const Cell *)us[pair] + at[j] + cell);
                            EACH(v, 2) sum[j][v] += u * columns[pair * cells + cell].spans[span + v];
                        }
                EACH(j, SEEDED) EACH(v, 2) {
                    Span part = (REAL)weight * sum[j][v];
                    if (pooled)
                        for (int step = 1; step < BATCHES; step *= 2) {
                            Span swapped;
                            EACH(lane, SPAN_CELLS * BATCHES) swapped[lane] = step == 1 ? part[lane ^ 1] : part[lane ^ 2];
                            part += swapped;
                        }
                    if (k + j < count) seed[k + j].spans[span + v] -= part;
                }
            }
        }
        seed += count;
    }
}

/* adjoints[at] -= sums[row] * block, for a source's rows from `first` to `end`. */
TARGET INLINED void OWN(through_values)(const Source *s, int32_t first, int32_t end, const Cells *block,
                                        const Cells *sums, Cells *adjoints) {
    const int32_t *rows = s->rows;
    for (int span = 0; span < SPANS; span += HELD) {
        Span m[PANEL][HELD];
        EACH(c, PANEL) EACH(v, HELD) m[c][v] = block[c].spans[span + v];
        for (int32_t at = first; at < end; at++) {
            const Cells *sum = sums + rows[at];
            Span adjoint[HELD];
            EACH(v, HELD) adjoint[v] = adjoints[at].spans[span + v];
            EACH(c, PANEL) EACH(v, HELD) adjoint[v] -= OWN(repeated)(sum->at + c) * m[c][v];
            EACH(v, HELD) adjoints[at].spans[span + v] = adjoint[v];
        }
    }
}

/* totals[k] += values[at][k] * sums[row], over the same rows. */
TARGET INLINED void OWN(through_block)(const Source *s, int32_t first, int32_t end, const Cells *sums,
                                       const Cells *adjoints, Cells *totals) {
    const int32_t *rows = s->rows;
    const Row *values = s->values;
    for (int span = 0; span < SPANS; span += HELD) {
        Span total[PANEL][HELD];
        EACH(k, PANEL) EACH(v, HELD) total[k][v] = totals[k].spans[span + v];
        for (int32_t at = first; at < end; at++) {
            Span sum[HELD];
            EACH(v, HELD) sum[v] = sums[rows[at]].spans[span + v];
            EACH(v, HELD) __builtin_prefetch(adjoints[at].spans + span + v);
            EACH(k, PANEL) EACH(v, HELD) total[k][v] += values[at].at[k] * sum[v];
        }
        EACH(k, PANEL) EACH(v, HELD) totals[k].spans[span + v] = total[k][v];
    }
}

TARGET static inline Cells *OWN(adjoints_of)(const Elimination *e, Adjoint *a, int32_t source) {
    const size_t bytes = (size_t)(e->sources[source].minor_end + 1) * sizeof(Cells);
    if (!a->sources[source] && (a->sources[source] = aligned_alloc(64, bytes))) memset(a->sources[source], 0, bytes);
    return a->sources[source];
}

/* The derivative by the lower triangle of a diagonal block, from that by its factor, and with that of its
   log-determinant. It is the lower part of X + X' for X = inverse' (I + P) inverse, where P is the lower
   triangle of factor' adjoint with half its diagonal (Murray 2016, arXiv:1602.07527). */
TARGET INLINED void OWN(unfactor)(const float *inverse, const Cells *adjoint, Cells *block) {
    typedef double Precise __attribute__((vector_size(BATCHES * sizeof(double))));
    double factor[PANEL][PANEL];
    Precise right[PANEL][PANEL] = {{{0}}}, x[PANEL][PANEL] = {{{0}}};
    invert_lower(inverse, factor);
    for (int i = 0; i < PANEL; i++)
        for (int j = 0; j <= i; j++) {
            Precise p = {0};
            for (int k = i; k < PANEL; k++) p += factor[k][i] * __builtin_convertvector(adjoint[k].at[j], Precise);
            if (j == i) p = 1 + p / 2;
            EACH(c, PANEL) right[i][c] += p * (double)inverse[j * PANEL + c];
        }
    for (int i = 0; i < PANEL; i++)
        for (int k = i; k < PANEL; k++) EACH(j, PANEL) x[i][j] += (double)inverse[k * PANEL + i] * right[k][j];
    for (int i = 0; i < PANEL; i++)
        for (int j = 0; j <= i; j++) block[i].at[j] = __builtin_convertvector(j < i ? x[i][j] + x[j][i] : x[i][i], Cell);
}

/* The reverse of `divide`. It leaves the adjoint of the panel's Schur complement in `sums`, and clears its seeds. */
TARGET static inline void OWN(undivide)(Elimination *e, Adjoint *a, int32_t panel, Cells *adjoints) {
    const Triangle *t = e->triangle;
    const Source *s = e->sources + panel;
    const float *inverse = t->inverses + (size_t)panel * PANEL * PANEL;
    const uint8_t *is_stored = (uint8_t *)(s->rows + s->minor_end);
    Cells *seeds = (Cells *)a->seeds + t->starts[panel] + panel * PANEL, *seed = seeds + PANEL, *sums = e->sums;
    for (int32_t at = 0; at < s->minor_end; seed += is_stored[at++])
        if (is_stored[at]) EACH(v, SPANS) adjoints[at].spans[v] += seed->spans[v];
    if (s->major_end && s->rows[s->major_end - 1] >= t->panels * PANEL)
        for (int32_t at = s->minor_end - 1; at >= 0; at--)
            if (s->rows[at] >= t->panels * PANEL) {
                const Cells *tail = a->tails = (const Cells *)a->tails - 1;
                EACH(v, SPANS) adjoints[at].spans[v] += tail->spans[v];
            }

    Cells divisor[PANEL], totals[PANEL] = {{{{0}}}};
    EACH(c, PANEL) {
        Row row;
        EACH(k, PANEL) row.at[k] = inverse[c * PANEL + k];
        OWN(batched)(divisor + c, &row);
    }
    for (int32_t at = 0; at < s->minor_end; at++)
        EACH(v, SPANS) {
            Span sum = {0};
            EACH(c, PANEL) sum += OWN(repeated)(adjoints[at].at + c) * divisor[c].spans[v];
            sums[s->rows[at]].spans[v] = sum;
        }
    OWN(through_block)(s, 0, s->minor_end, sums, adjoints, totals);
    EACH(c, PANEL) EACH(k, PANEL) seeds[c].at[k] -= totals[k].at[c];
    OWN(unfactor)(inverse, seeds, sums + panel * PANEL);
    memset(seeds, 0, (seed - seeds) * sizeof(Cells));
}

/* The reverse of `replay`. The panels must come in falling order, after `pass_back` of every source. */
TARGET static int OWN(reverse)(Elimination *e, Adjoint *a, int32_t panel) {
    const int32_t first = panel * PANEL, end = first + PANEL;
    Cells *sums = e->sums, *adjoints = OWN(adjoints_of)(e, a, panel);
    if (!adjoints) return NO_MEMORY;
    OWN(undivide)(e, a, panel, adjoints);
    free(adjoints);
    a->sources[panel] = NULL;

    for (int32_t j = first; j < end; j++)
        for (int64_t at = e->matrix.indptr[j]; at < e->matrix.indptr[j + 1]; at++) {
            const int32_t i = e->places[e->matrix.indices[at]];
            const REAL weight = i == j ? 1 + e->added[j] : 1; /* what was added scales with the diagonal */
            if (i >= j) ((Cell *)a->matrix)[at] += weight * sums[i].at[j - first];
        }

    for (int32_t source = e->waiting[panel], next; source >= 0; source = next) {
        Source *s = e->sources + source;
        OWN(prefetch)(e, next = s->next);
        if (!(adjoints = OWN(adjoints_of)(e, a, source))) return NO_MEMORY;
        const Row *values = s->values;
        const int32_t major_end = s->major, minor_end = s->minor;
        while (s->major > 0 && s->rows[s->major - 1] >= first) s->major--;
        while (s->minor > s->major_end && s->rows[s->minor - 1] >= first) s->minor--;
        pass_back(e, source);
        if (s->major == s->major_end) continue;

        Cells block[PANEL], totals[PANEL];
        EACH(c, PANEL) EACH(v, SPANS) block[c].spans[v] = totals[c].spans[v] = (Span){0};
        OWN(through_block)(s, s->major, s->major_end, sums, adjoints, totals);
        for (int32_t at = s->minor; at < minor_end; at++)
            EACH(k, PANEL) adjoints[at].at[k] -= totals[k].at[s->rows[at] - first];
        if (s->major < major_end) {
            OWN(through_block)(s, s->minor, s->minor_end, sums, adjoints, totals);
            for (int32_t at = s->major; at < major_end; at++) {
                EACH(k, PANEL) adjoints[at].at[k] -= totals[k].at[s->rows[at] - first];
                OWN(batched)(block + s->rows[at] - first, values + at);
            }
            OWN(through_values)(s, s->minor, s->minor_end, block, sums, adjoints);
        }
        for (int32_t at = s->minor; at < minor_end; at++) OWN(batched)(block + s->rows[at] - first, values + at);
        OWN(through_values)(s, s->major, s->major_end, block, sums, adjoints);
    }

    const Source *s = e->sources + panel;
    for (int32_t at = 0; at < s->minor_end; at++) EACH(v, SPANS) sums[s->rows[at]].spans[v] = (Span){0};
    memset(sums + first, 0, PANEL * sizeof(Cells));
    return DONE;
}
