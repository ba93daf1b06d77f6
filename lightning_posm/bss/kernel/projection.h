/* spatial.py, on one block. */

/* P = |w^H x|^2, for W as it is or projected back. */
static void output_power(const Job *job, const Block *block, ptrdiff_t n, int is_projected) {
    ptrdiff_t M = job->n_mics;
    const complex_wide *w = job->demixing + (block->index * M + n) * M, *A = job->mixing + block->index * M * M;
    wide gain = 1 - (wide){0};
    if (is_projected) {
        complex_wide d = {0};
        EACH(m, M) d = plus(d, times(job->colouring[block->index * M + m], A[m * M + n]));
        gain = d.re * d.re + d.im * d.im;
    }
    vec packed[2 * M * M];
    EACH(a, M) EACH(b, M) {
        complex_wide entry = times(conjugate(w[a]), w[b]);
        store_narrowed(packed + 2 * (a * M + b), gain * (entry.re + entry.im));
    }
    combine(block->power + n * block->row, packed, block->mixture, M * M, block->row, 0);
}

/* One step of a sweep: w = U^-1 a_n / sqrt(a_n^H U^-1 a_n), and A = W^-1 follows. U^-1 is NULL for the background. */
static void project(complex_wide *W, complex_wide *A, const complex_wide *inverse, ptrdiff_t n, ptrdiff_t M) {
    complex_wide *row = W + n * M, gains[M];
    EACH(a, M) {
        complex_wide w = inverse ? (complex_wide){0} : A[a * M + n];
        if (inverse) EACH(b, M) w = plus(w, times(inverse[a * M + b], A[b * M + n]));
        row[a] = conjugate(w);
    }
    EACH(k, M) {
        gains[k] = (complex_wide){0};
        EACH(m, M) gains[k] = plus(gains[k], times(row[m], A[m * M + k]));
    }
    wide scale = 1 / root(gains[n].re);
    EACH(m, M) row[m] = scaled(row[m], scale), gains[m] = scaled(gains[m], scale);
    EACH(m, M) {
        complex_wide a = A[m * M + n] = scaled(A[m * M + n], scale);
        EACH(k, M) if (k != n) A[m * M + k] = minus(A[m * M + k], times(a, gains[k]));
    }
}

/* U = (1 / J) sum_j x x^H / r for each source, then so many sweeps of iterative projection. */
static void update_demixer(const Job *job, const Block *block, ptrdiff_t n_sweeps) {
    ptrdiff_t M = job->n_mics, N = job->n_sources;
    complex_wide inverses[N][M * M], *W = job->demixing + block->index * M * M, *A = job->mixing + block->index * M * M;
    EACH(n, N) {
        wide U[M * M];
        sum_frames(U, product_precision(job, block, n), block->mixture, M * M, block->row, job->n_frames);
        EACH(m, M * M) U[m] *= 1.0 / job->n_frames;
        load_diagonal(U, M, job->load, job->tiny);
        unpack(inverses[n], U, M);
        invert(inverses[n], M);
    }
    EACH(sweep, n_sweeps) EACH(n, M) project(W, A, n < N ? inverses[n] : NULL, n, M);
}
