/* Passes over blocks of vectors, for one precision and vector size. blocks.pyx describes them. */
typedef REAL V __attribute__((vector_size(BYTES), may_alias));

TARGET INLINED void OWN(add_lanes)(double *sums, V part) {
    for (int k = 0; k < LANES; k++) sums[k] += part[k];
}

TARGET static void OWN(signs)(void *x, const int64_t *ids, int64_t count, int width, uint64_t key) {
    REAL table[256][8];
    for (int byte = 0; byte < 256; byte++) EACH(k, 8) table[byte][k] = byte >> k & 1 ? -1 : 1;
    for (int64_t i = 0; i < count; i++) {
        REAL *row = (REAL *)x + i * width;
        const uint64_t bits = random_bits(key, ids[i]);
        for (int lane = 0; lane + 8 <= width; lane += 8) memcpy(row + lane, table[bits >> lane & 255], sizeof *table);
        if (width % 8) memcpy(row + width - 4, table[bits >> (width - 4) & 255], sizeof *table / 2);
        if (ids[i] < 0) memset(row, 0, width * sizeof(REAL));
    }
}

TARGET static void OWN(combine)(void *y, const void **blocks, const void *weights, int terms, int64_t count,
                                int width, double *squares) {
    for (int64_t first = 0; first < count; first += RUN) {
        V square[MOST_LANES / 2];
        for (int v = 0; v < width / LANES; v++) square[v] = (V){0};
        for (int64_t i = first; i < first + RUN && i < count; i++)
            for (int lane = 0; lane < width; lane += LANES) {
                V sum = {0};
                for (int k = 0; k < terms; k++) sum += *AT(weights, k) * *AT(blocks[k], i);
                *AT(y, i) = sum;
                square[lane / LANES] += sum * sum;
            }
        for (int lane = 0; lane < width; lane += LANES) OWN(add_lanes)(squares + lane, square[lane / LANES]);
    }
}

TARGET static void OWN(inner)(const void *basis, int rank, const void *x, int64_t count, int width, double *sums) {
    for (int64_t first = 0; first < count; first += RUN)
        for (int column = 0; column < rank; column += TILE)
            for (int lane = 0; lane < width; lane += LANES) {
                V sum[TILE] = {{0}};
                for (int64_t i = first; i < first + RUN && i < count; i++) {
                    __builtin_prefetch((REAL *)basis + (i + RUN) * rank + column);
                    __builtin_prefetch(AT(x, i + RUN));
                    EACH(k, TILE) sum[k] += ((REAL *)basis)[i * rank + column + k] * *AT(x, i);
                }
                EACH(k, TILE) OWN(add_lanes)(sums + (column + k) * width + lane, sum[k]);
            }
}

TARGET static void OWN(expand)(void *y, const void *x, const void *basis, int rank, const void *weights,
                               int64_t count, int width) {
    for (int64_t i = 0; i < count; i += TILE)
        for (int lane = 0; lane < width; lane += LANES) {
            V sum[TILE] = {{0}};
            if (x) EACH(k, TILE) sum[k] = *AT(x, i + k);
            for (int column = 0; column < rank; column++)
                EACH(k, TILE) sum[k] += ((REAL *)basis)[(i + k) * rank + column] * *AT(weights, column);
            EACH(k, TILE) *AT(y, i + k) = sum[k];
        }
}

TARGET static void OWN(outer)(const int64_t *indptr, const int32_t *indices, int64_t count, const void **lefts,
                              const void **rights, int pairs, int width, double weight, int pooled,
                              void *sums) {
    typedef REAL Four __attribute__((vector_size(4 * sizeof(REAL)), may_alias));
    for (int64_t i = 0; i < count; i++)
        for (int64_t at = indptr[i]; at < indptr[i + 1]; at++) {
            union { V parts[LANES < 4 ? 2 : 1]; Four fours[LANES < 4 ? 1 : LANES / 4]; } sum = {{{0}}};
            for (int pair = 0; pair < pairs; pair++)
                for (int lane = 0; lane < width; lane += LANES < 4 ? 4 : LANES)
                    EACH(v, LANES < 4 ? 2 : 1) sum.parts[v] += AT(lefts[pair], i)[v] * AT(rights[pair], indices[at])[v];
            Four total = sum.fours[0];
            EACH(k, LANES / 4 - 1) total += sum.fours[k + 1];
            if (pooled) total = (Four){0} + ((total[0] + total[1]) + (total[2] + total[3]));
            ((Four *)sums)[at] += (REAL)weight * total;
        }
}

static const Blocks OWN(blocks) = {OWN(signs), OWN(combine), OWN(inner), OWN(expand), OWN(outer)};
