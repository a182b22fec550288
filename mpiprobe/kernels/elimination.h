/* The elimination of incomplete.h, for one precision and vector size. */
#define PARTS (PANEL / LANES)
#define Row OWN(row)
#define PART OWN(part)
#define LIVE_BYTES (sizeof(Row) + sizeof(int32_t) + 1)
typedef REAL PART __attribute__((vector_size(sizeof(REAL) * LANES), may_alias));
typedef struct { REAL at[PANEL]; } __attribute__((aligned(sizeof(REAL) * PANEL), may_alias)) Row;
#define OF(row) ((PART *)(row))

TARGET static inline REAL OWN(dot)(const Row *a, const Row *b) {
    typedef REAL Half __attribute__((vector_size(sizeof(Row) / 2), may_alias));
    const Half *x = (const Half *)a, *y = (const Half *)b, sum = x[0] * y[0] + x[1] * y[1];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

TARGET INLINED void OWN(clear)(Row *row) { EACH(v, PARTS) OF(row)[v] = (PART){0}; }

/* product <- row * matrix */
TARGET INLINED void OWN(times)(Row *product, const Row *row, const Row *matrix) {
    PART sum[PARTS] = {{0}};
    EACH(c, PANEL) EACH(v, PARTS) sum[v] += row->at[c] * OF(matrix + c)[v];
    EACH(v, PARTS) OF(product)[v] = sum[v];
}

/* sums[row] -= values[row] * multiplier, for a source's rows from `first` to `end`. */
TARGET INLINED void OWN(subtract)(Elimination *e, const Source *s, int32_t first, int32_t end,
                                  const Row *multiplier, const int mode) {
    PART m[PANEL][PARTS];
    EACH(k, PANEL) EACH(v, PARTS) m[k][v] = OF(multiplier + k)[v];
    const int32_t *rows = s->rows;
    const Row *values = s->values;
    Row *sums = e->sums, *terms = e->terms;
    uint8_t *marks = e->marks[0], *lines = e->marks[1], *pages = e->marks[2];
    for (int32_t at = first; at < end; at++) {
        const int32_t row = rows[at];
        PART *sum = OF(sums + row);
        EACH(v, PARTS) {
            PART even = values[at].at[0] * m[0][v], odd = values[at].at[1] * m[1][v];
            EACH(k, PANEL / 2 - 1) even += values[at].at[2 * k + 2] * m[2 * k + 2][v];
            EACH(k, PANEL / 2 - 1) odd += values[at].at[2 * k + 3] * m[2 * k + 3][v];
            const PART term = even + odd;
            sum[v] -= term;
            if (mode == WITH_TERMS) OF(terms + row)[v] += term * term;
        }
        if (mode != REPLAY) touch(marks, lines, pages, row);
    }
    e->updates += end - first;
}

TARGET INLINED Row *OWN(room_for)(int32_t rows) { return aligned_alloc(64, (rows * LIVE_BYTES / 64 + 1) * 64); }

/* Pass a source on, and free the rows that it has passed once they are most of its rows. */
TARGET INLINED void OWN(move_on)(Elimination *e, int32_t source) {
    Source *s = e->sources + source;
    const int has_use = pass_on(e, source);
    const int32_t majors = s->major_end - s->major, left = has_use ? majors + s->minor_end - s->minor : 0;
    if (e->retain || source >= e->triangle->panels || (has_use && 2 * left + FEWEST_FREED > s->minor_end)) return;
    Row *before = s->values, *values = left ? OWN(room_for)(left) : NULL;
    if (left && !values) return;
    e->bytes -= (double)(s->minor_end - left) * LIVE_BYTES;
    if (left) {
        int32_t *rows = (int32_t *)(values + left);
        memcpy(values, before + s->major, majors * sizeof(Row));
        memcpy(values + majors, before + s->minor, (left - majors) * sizeof(Row));
        memcpy(rows, s->rows + s->major, majors * sizeof(int32_t));
        memcpy(rows + majors, s->rows + s->minor, (left - majors) * sizeof(int32_t));
        *s = (Source){values, rows, 0, majors, majors, left, s->next};
    }
    s->values = values;
    free(before);
}

TARGET INLINED void OWN(prefetch)(const Elimination *e, int32_t source) {
    if (source < 0) return;
    const Source *s = e->sources + source;
    __builtin_prefetch(s->rows + s->major);
    __builtin_prefetch(s->rows + s->minor);
    __builtin_prefetch((Row *)s->values + s->major);
    __builtin_prefetch((Row *)s->values + s->minor);
    if (s->next >= 0) __builtin_prefetch(e->sources + s->next);
}

/* Add the panel's columns of the Schur complement to `sums`. */
TARGET INLINED void OWN(assemble)(Elimination *e, int32_t panel, const int mode) {
    const int32_t first = panel * PANEL, end = first + PANEL;
    const Sparse *a = &e->matrix;
    /* With leeway, an entry of the matrix is stored even if it is zero now. */
    const REAL structural = mode == WITH_TERMS ? pow(2 * e->rule.stored / e->rule.leeway, 2) : 0;
    Row *sums = e->sums;
    for (int32_t j = first; j < end; j++) {
        OWN(clear)(sums + j);
        sums[j].at[j - first] = e->added[j];
    }
    for (int32_t j = first; j < end; j++)
        for (int64_t at = a->indptr[j]; at < a->indptr[j + 1]; at++) {
            const int32_t i = e->places[a->indices[at]];
            if (i < j) continue;
            sums[i].at[j - first] += a->data[at];
            if (mode == WITH_TERMS) ((Row *)e->terms)[i].at[j - first] += structural;
            if (mode != REPLAY) touch(e->marks[0], e->marks[1], e->marks[2], i);
        }
    for (int32_t source = e->waiting[panel], next; source >= 0; source = next) {
        Source *s = e->sources + source;
        OWN(prefetch)(e, next = s->next);
        const Row *values = s->values;
        Row multiplier[PANEL];
        EACH(k, PANEL) OWN(clear)(multiplier + k);
        const int32_t major = s->major;
        for (; s->major < s->major_end && s->rows[s->major] < end; s->major++)
            EACH(k, PANEL) multiplier[k].at[s->rows[s->major] - first] = values[s->major].at[k];
        if (s->major > major) OWN(subtract)(e, s, s->minor, s->minor_end, multiplier, mode);
        for (; s->minor < s->minor_end && s->rows[s->minor] < end; s->minor++)
            EACH(k, PANEL) multiplier[k].at[s->rows[s->minor] - first] = values[s->minor].at[k];
        OWN(subtract)(e, s, major, s->major_end, multiplier, mode);
        OWN(move_on)(e, source);
    }
}

/* Factor the diagonal block, and divide the rows of the panel's source by it. */
TARGET INLINED int OWN(divide)(Elimination *e, int32_t panel) {
    Triangle *triangle = e->triangle;
    Source *s = e->sources + panel;
    Row *sums = e->sums, *values = s->values, transposed[PANEL];
    double l[PANEL][PANEL], inverse[PANEL * PANEL];
    EACH(k, PANEL) EACH(c, PANEL) l[k][c] = sums[panel * PANEL + k].at[c];
    const int status = invert_block(&e->rule, l, inverse);
    if (status != DONE) return status;
    for (int k = 0; k < PANEL * PANEL; k++) triangle->inverses[(size_t)panel * PANEL * PANEL + k] = inverse[k];
    EACH(k, PANEL) EACH(c, PANEL) transposed[k].at[c] = inverse[c * PANEL + k];
    const uint8_t *is_stored = (uint8_t *)(s->rows + s->minor_end);
    float *stored = triangle->values + triangle->starts[panel] * PANEL, spare[PANEL];
    for (int32_t at = 0; at < s->minor_end; at++) {
        OWN(times)(values + at, sums + s->rows[at], transposed);
        OWN(clear)(sums + s->rows[at]);
        const Row value = values[at];
        float *target = is_stored[at] ? stored : spare;
        for (int c = 0; c < PANEL; c++) target[c] = value.at[c];
        stored += PANEL * is_stored[at];
    }
    s->major = 0, s->minor = s->major_end;
    return DONE;
}

/* Eliminate a panel on the rows that it kept before. What lands in other rows is never read. */
TARGET static int OWN(replay)(Elimination *e, int32_t panel) {
    const Source *s = e->sources + panel;
    for (int32_t at = 0; at < s->minor_end; at++) OWN(clear)((Row *)e->sums + s->rows[at]);
    OWN(assemble)(e, panel, REPLAY);
    const int status = OWN(divide)(e, panel);
    if (status == DONE) pass_on(e, panel);
    return status;
}

/* List the rows below the diagonal block that are in use, in rising order, with their squared sizes. */
TARGET static inline int32_t OWN(measure)(Elimination *e, int32_t panel, const Row *weights) {
    const Row *sums = e->sums;
    int32_t count = 0;
    for (int64_t run = panel * PANEL / (MARKS * MARKS * MARKS); run < e->page_runs; run++)
        EACH_MARK(page, e->marks[2], run) EACH_MARK(line, e->marks[1], page) EACH_MARK(row, e->marks[0], line) {
            e->found[count] = row;
            count += (int32_t)row / PANEL > panel;
        }
    for (int32_t k = 0; k < count; k++) {
        const int32_t row = e->found[k];
        Row weighted;
        EACH(v, PARTS) OF(&weighted)[v] = OF(weights)[v] * OF(sums + row)[v];
        double size = OWN(dot)(&weighted, sums + row);
        if (e->rule.leeway) {
            const double least = e->rule.leeway * e->rule.leeway * OWN(dot)(weights, (Row *)e->terms + row);
            size = size > least ? size : least;
            OWN(clear)((Row *)e->terms + row);
        }
        e->sizes[k] = size / fabs(e->diagonal[row]);
    }
    return count;
}

/* Eliminate a panel, and choose the rows to keep by their sizes. */
TARGET static int OWN(eliminate)(Elimination *e, int32_t panel) {
    const Rule rule = e->rule;
    Triangle *triangle = e->triangle;
    Row *sums = e->sums, *block = sums + panel * PANEL, weights, roots, absolute = {{0}};
    if (rule.leeway) OWN(assemble)(e, panel, WITH_TERMS);
    else OWN(assemble)(e, panel, PLAIN);
    for (int c = 0; c < PANEL; c++) {
        if (!(block[c].at[c] > rule.least_pivot)) return bad_pivot(&rule, block[c].at[c]);
        weights.at[c] = 1 / block[c].at[c];
        roots.at[c] = sqrt(weights.at[c]);
    }
    const int32_t count = OWN(measure)(e, panel, &weights);
    int32_t kept = 0, majors = 0;
    for (int32_t k = 0; k < count; k++) {
        const int32_t row = e->found[k];
        const double size = e->sizes[k];
        if (size > rule.minor * rule.minor) {
            e->found[kept] = row, e->sizes[kept++] = size;
            majors += size > rule.major * rule.major;
            continue;
        }
        Row *sum = sums + row;
        if (rule.safety) { /* after Ajiz and Jennings, 1984 */
            const REAL root = sqrt(fabs(e->diagonal[row]));
            for (int c = 0; c < PANEL; c++) sum->at[c] = fabs(sum->at[c]);
            const double added = rule.safety * root * OWN(dot)(sum, &roots);
            e->added[row] += added;
            e->diagonal[row] += added;
            EACH(v, PARTS) OF(&absolute)[v] += 1 / root * OF(sum)[v];
        }
        OWN(clear)(sum);
    }
    for (int c = 0; c < PANEL; c++) {
        const REAL added = rule.safety * absolute.at[c] / roots.at[c];
        block[c].at[c] += added;
        e->added[panel * PANEL + c] += added;
    }

    Source *s = e->sources + panel;
    *s = (Source){OWN(room_for)(kept), NULL, 0, majors, majors, kept, -1};
    if (!s->values || !make_room(triangle, triangle->starts[panel] + kept + 1)) return NO_MEMORY;
    Row *values = s->values;
    s->rows = (int32_t *)(values + kept);
    uint8_t *is_stored = (uint8_t *)(s->rows + kept);
    for (int32_t k = 0, major = 0, minor = majors; k < kept; k++) {
        const int is_major = e->sizes[k] > rule.major * rule.major;
        const int32_t at = is_major ? major : minor;
        major += is_major, minor += !is_major;
        s->rows[at] = e->found[k];
        is_stored[at] = e->sizes[k] > rule.stored * rule.stored;
    }
    int64_t stored = triangle->starts[panel];
    for (int32_t at = 0; at < kept; at++) {
        triangle->rows[stored] = s->rows[at];
        stored += is_stored[at];
    }
    triangle->starts[panel + 1] = stored;
    e->updates += count;
    e->bytes += (double)(stored - triangle->starts[panel]) * STORED_BYTES + (double)kept * LIVE_BYTES;

    const int status = OWN(divide)(e, panel);
    if (status != DONE) return status;
    for (int32_t at = 0; at < majors; at++) e->diagonal[s->rows[at]] -= OWN(dot)(values + at, values + at);
    OWN(move_on)(e, panel);
    return DONE;
}

#include "reversal.h"

static const Eliminator OWN(eliminator) = {OWN(eliminate), OWN(replay), OWN(reverse), OWN(seed)};
