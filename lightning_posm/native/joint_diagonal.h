/* joint_diagonal.py with gains for each bin, on one block. Q is the job's `demixing`, and `total` holds r.
 *
 * `posterior` has three rows for each channel: P, then 1 / Y, then P / Y^2.
 */

INLINE vec *gains_of(const Job *job, const Block *block) {
    return job->gains + block->index * 2 * job->n_sources * job->n_mics;
}

static void update_channel_powers(const Job *job, const Block *block) {
    output_powers(job, block, block->posterior, job->n_mics, 0);
}

/* 1 / Y and P / Y^2, with Y_m = sum_n r_n g_nm. */
static void update_channel_variances(const Job *job, const Block *block) {
    ptrdiff_t row = block->row, M = job->n_mics, N = job->n_sources;
    const vec *g = gains_of(job, block), floor = (float)job->variance_floor - (vec){0};
    EACH(m, M) {
        vec *P = block->posterior + m * row, *inverse = P + M * row, *weighted = inverse + M * row;
        for (ptrdiff_t j = 0; j < row; j += 10) {
            vec Y[10];
            EACH(v, 10) Y[v] = floor;
            EACH(n, N) EACH(v, 10) Y[v] += g[2 * (n * M + m) + v % 2] * block->total[n * row + j + v];
            EACH(v, 10) inverse[j + v] = 1 / Y[v], weighted[j + v] = P[j + v] * inverse[j + v] * inverse[j + v];
        }
    }
}

/* a r^2 and b r^2, which take the places of P and r in the NMF's updates. */
static void update_diagonal_traces(const Job *job, const Block *block) {
    ptrdiff_t row = block->row, M = job->n_mics;
    update_channel_variances(job, block);
    EACH(n, job->n_sources) if (job->in_use[n]) {
        const vec *g = gains_of(job, block) + 2 * n * M;
        vec *a = block->power + n * row, *b = block->variance + n * row, *r = block->total + n * row;
        combine(a, g, 1, block->posterior + 2 * M * row, M, row, 0);
        combine(b, g, 1, block->posterior + M * row, M, row, job->tiny);
        EACH(v, row) a[v] *= r[v] * r[v], b[v] *= r[v] * r[v];
    }
}

/* g *= sqrt( sum r P / Y^2 / sum r / Y ), then a sweep of iterative projection on Q with weights 1 / Y. */
static void update_diagonalisation(const Job *job, const Block *block) {
    ptrdiff_t row = block->row, M = job->n_mics, N = job->n_sources;
    const vec *rows[N > M ? N : M];
    vec *sums = block->work;
    update_channel_powers(job, block);
    update_channel_variances(job, block);
    EACH(n, N) rows[n] = block->total + n * row;
    sum_frames(sums, rows, N, block->posterior + M * row, 2 * M, row, job->n_frames);
    EACH(n, N) EACH(v, 2) {
        vec *g = gains_of(job, block) + 2 * n * M + v, *modelled = sums + 4 * n * M + v, *observed = modelled + 2 * M;
        vec total = {0};
        EACH(m, M) {
            float tiny = job->tiny;
            g[2 * m] *= square_roots((g[2 * m] * observed[2 * m] + tiny) / (g[2 * m] * modelled[2 * m] + tiny));
            total += g[2 * m];
        }
        EACH(m, M) g[2 * m] += total * (float)job->covariance_load;
    }
    update_channel_variances(job, block);
    EACH(m, M) rows[m] = block->posterior + (M + m) * row;
    project_rows(job, block, rows, M, 1);
}
