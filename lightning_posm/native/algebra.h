/* Products that are blocked in registers, and the small matrices of hermitian.py. */

/* out[r] += sum_p a[r][p] b[p], for `rows` rows of `width` vectors. Both are constants wherever this is called. */
INLINE void add_product(int rows, int width, vec *out, ptrdiff_t out_step, const float *a, ptrdiff_t row_step,
                        ptrdiff_t depth_step, const vec *b, ptrdiff_t b_step, ptrdiff_t depth) {
    vec sums[5][3];
    EACH(r, rows) EACH(w, width) sums[r][w] = out[r * out_step + w];
    EACH(p, depth) EACH(r, rows) EACH(w, width) sums[r][w] += a[r * row_step + p * depth_step] * b[p * b_step + w];
    EACH(r, rows) EACH(w, width) out[r * out_step + w] = sums[r][w];
}

/* out[n] = max(least, sum_m weights[n][m] rows[m]): quadratic forms or traces, for packed matrices. */
static void combine(vec *out, const vec *weights, ptrdiff_t N, const vec *rows, ptrdiff_t count, ptrdiff_t row,
                    float least) {
    for (ptrdiff_t j = 0; j < row; j += 10) EACH(n, N) {
        vec sums[10] = {0};
        EACH(m, count) EACH(v, 10) sums[v] += weights[2 * (n * count + m) + v % 2] * rows[m * row + j + v];
        EACH(v, 10) out[n * row + j + v] = at_least(sums[v], least);
    }
}

/* out[m] = sum_j weights[j] rows[m][j], for four rows. */
static void sum_four(vec *out, const vec *weights, const vec *rows, ptrdiff_t row, ptrdiff_t n_frames) {
    vec sums[4][2] = {0};
    EACH(j, n_frames) EACH(m, 4) EACH(v, 2) sums[m][v] += weights[2 * j + v] * rows[m * row + 2 * j + v];
    EACH(m, 4) EACH(v, 2) out[2 * m + v] = sums[m][v];
}

/* out[n][m] for N sources and four or more rows. The last rows may overlap those before. */
static void sum_frames(vec *out, const vec **weights, ptrdiff_t N, const vec *rows, ptrdiff_t count, ptrdiff_t row,
                       ptrdiff_t n_frames) {
    for (ptrdiff_t m = 0; m < count; m += 4) {
        ptrdiff_t first = m + 4 <= count ? m : count - 4;
        EACH(n, N) sum_four(out + 2 * (n * count + first), weights[n], rows + first * row, row, n_frames);
    }
}

INLINE complex_wide times(complex_wide a, complex_wide b) {
    return (complex_wide){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE complex_wide plus(complex_wide a, complex_wide b) { return (complex_wide){a.re + b.re, a.im + b.im}; }
INLINE complex_wide minus(complex_wide a, complex_wide b) { return (complex_wide){a.re - b.re, a.im - b.im}; }
INLINE complex_wide scaled(complex_wide a, wide gain) { return (complex_wide){a.re * gain, a.im * gain}; }
INLINE complex_wide conjugate(complex_wide a) { return (complex_wide){a.re, -a.im}; }

INLINE void load_diagonal(wide *packed, ptrdiff_t M, double share, double least) {
    wide trace = {0};
    EACH(m, M) trace += packed[m * (M + 1)];
    EACH(m, M) packed[m * (M + 1)] += trace * share + least;
}

INLINE void unpack(complex_wide *H, const wide *packed, ptrdiff_t M) {
    EACH(a, M) EACH(b, M) {
        wide own = packed[a * M + b] * 0.5, mirrored = packed[b * M + a] * 0.5;
        H[a * M + b] = (complex_wide){own + mirrored, own - mirrored};
    }
}

/* In place, by Gauss-Jordan steps. */
INLINE void invert(complex_wide *H, ptrdiff_t M) {
    EACH(k, M) {
        wide scale = 1 / H[k * M + k].re;
        H[k * M + k] = (complex_wide){1 - (wide){0}, {0}};
        EACH(b, M) H[k * M + b] = scaled(H[k * M + b], scale);
        EACH(a, M) if (a != k) {
            complex_wide factor = H[a * M + k];
            H[a * M + k] = (complex_wide){0};
            EACH(b, M) H[a * M + b] = minus(H[a * M + b], times(factor, H[k * M + b]));
        }
    }
}
