/* demixing.py and projection.py, on one block. */

/* P = |w^H x|^2 for the first N rows, with W as it is or projected back. */
static void output_powers(const Job *job, const Block *block, vec *out, ptrdiff_t N, int is_projected) {
    ptrdiff_t M = job->n_mics;
    vec (*packed)[2 * M * M] = (void *)block->work;
    EACH(quarter, 4) EACH(n, N) {
        ptrdiff_t at = (4 * block->index + quarter) * M;
        const complex_wide *w = job->demixing + (at + n) * M, *A = job->mixing + at * M;
        wide gain = 1 - (wide){0};
        if (is_projected) {
            complex_wide d = {0};
            EACH(m, M) d = plus(d, times(job->colouring[at + m], A[m * M + n]));
            gain = d.re * d.re + d.im * d.im;
        }
        EACH(a, M) EACH(b, M) {
            complex_wide entry = times(conjugate(w[a]), w[b]);
            store_narrowed(packed[n] + 2 * (a * M + b), quarter, gain * (entry.re + entry.im));
        }
    }
    combine(out, packed[0], N, block->mixture, M * M, block->row, 0);
}

/* One step of a sweep: w = U^-1 a_n / sqrt(a_n^H U^-1 a_n), and A = W^-1 follows. U^-1 is NULL for the background. */
INLINE void project(complex_wide *W, complex_wide *A, const complex_wide *inverse, ptrdiff_t n, ptrdiff_t M) {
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

/* So many sweeps of iterative projection, from each source's J U. */
INLINE void sweep(const Job *job, const Block *block, const vec *sums, ptrdiff_t N, ptrdiff_t n_sweeps, ptrdiff_t M) {
    EACH(quarter, 4) {
        ptrdiff_t at = (4 * block->index + quarter) * M * M;
        complex_wide (*inverses)[M * M] = (void *)(block->work + 2 * N * M * M);
        EACH(n, N) {
            wide U[M * M];
            EACH(m, M * M) U[m] = widened(sums + 2 * (n * M * M + m), quarter) * (1.0 / job->n_frames);
            load_diagonal(U, M, job->load, job->tiny);
            unpack(inverses[n], U, M);
            invert(inverses[n], M);
        }
        EACH(_, n_sweeps) EACH(n, M) project(job->demixing + at, job->mixing + at, n < N ? inverses[n] : NULL, n, M);
    }
}

/* U = (1 / J) sum_j x x^H / r for N rows, then the sweeps. With a constant M the compiler unrolls them. */
static void project_rows(const Job *job, const Block *block, const vec **precisions, ptrdiff_t N, ptrdiff_t n_sweeps) {
    ptrdiff_t M = job->n_mics;
    vec *sums = block->work;
    sum_frames(sums, precisions, N, block->mixture, M * M, block->row, job->n_frames);
    if (M == 2) sweep(job, block, sums, N, n_sweeps, 2);
    else if (M == 3) sweep(job, block, sums, N, n_sweeps, 3);
    else if (M == 4) sweep(job, block, sums, N, n_sweeps, 4);
    else sweep(job, block, sums, N, n_sweeps, M);
}

static void update_demixer(const Job *job, const Block *block, ptrdiff_t n_sweeps) {
    const vec *precisions[job->n_sources];
    EACH(n, job->n_sources) precisions[n] = product_precision(job, block, n);
    project_rows(job, block, precisions, job->n_sources, n_sweeps);
}
