/* full_rank.py for two microphones, on one block. Between its steps, `total` holds r. */

static void update_variances(const Job *job, const Block *block) {
    EACH(n, job->n_sources) {
        const vec *precision = product_precision(job, block, n);
        EACH(v, block->row) block->total[n * block->row + v] = 1 / precision[v];
    }
}

INLINE wide *covariances_of(const Job *job, const Block *block, int quarter) {
    return job->covariances + (4 * block->index + quarter) * 4 * job->n_sources;
}

static void narrowed_covariances(const Job *job, const Block *block, vec *G) {
    EACH(quarter, 4) EACH(m, 4 * job->n_sources) store_narrowed(G + 2 * m, quarter, covariances_of(job, block, quarter)[m]);
}

/* z z^H and X^-1, with z = X^-1 x and X = [[p, u + iv], [u - iv, q]]. */
static void update_posterior(const Job *job, const Block *block) {
    ptrdiff_t row = block->row, N = job->n_sources;
    float share = job->load, tiny = job->tiny;
    vec G[8 * N];
    narrowed_covariances(job, block, G);
    EACH(j, row) {
        vec X[4] = {0};
        EACH(n, N) EACH(m, 4) X[m] += block->total[n * row + j] * G[8 * n + 2 * m + j % 2];
        vec load = (X[0] + X[3]) * share + tiny;
        vec p = X[0] + load, q = X[3] + load, u = (X[1] + X[2]) * 0.5f, v = (X[1] - X[2]) * 0.5f;
        vec scale = 1 / (p * q - u * u - v * v);
        p *= scale, q *= scale, u *= scale, v *= scale;
        const vec *x = block->mixture + j;
        vec x0 = x[0], y0 = x[row], x1 = x[2 * row], y1 = x[3 * row];
        vec re0 = q * x0 - u * x1 + v * y1, im0 = q * y0 - u * y1 - v * x1;
        vec re1 = p * x1 - u * x0 - v * y0, im1 = p * y1 - u * y0 + v * x0;
        vec along = re0 * re1 + im0 * im1, across = im0 * re1 - re0 * im1;
        vec parts[8] = {re0 * re0 + im0 * im0, along + across, along - across, re1 * re1 + im1 * im1, q, -(u + v), v - u, p};
        EACH(m, 8) block->posterior[m * row + j] = parts[m];
    }
}

/* a r^2 and b r^2, which take the places of P and r in the NMF's updates. */
static void update_traces(const Job *job, const Block *block) {
    ptrdiff_t row = block->row;
    vec G[8 * job->n_sources];
    narrowed_covariances(job, block, G);
    update_posterior(job, block);
    EACH(n, job->n_sources) if (job->in_use[n]) {
        vec *a = block->power + n * row, *b = block->variance + n * row, *r = block->total + n * row;
        combine(a, G + 8 * n, 1, block->posterior, 4, row, 0);
        combine(b, G + 8 * n, 1, block->posterior + 4 * row, 4, row, 1e-12f);
        EACH(v, row) a[v] *= r[v] * r[v], b[v] *= r[v] * r[v];
    }
}

INLINE wide determinant(const wide *H) { return H[0] * H[3] - 0.5 * (H[1] * H[1] + H[2] * H[2]); }

static void multiply(complex_wide *out, const complex_wide *left, const complex_wide *right) {
    EACH(a, 2) EACH(b, 2) out[2 * a + b] = plus(times(left[2 * a], right[b]), times(left[2 * a + 1], right[2 + b]));
}

/* G becomes the solution of G' B G' = G A G. */
static void update_covariances(const Job *job, const Block *block) {
    const vec *variances[job->n_sources];
    vec sums[job->n_sources][16];
    update_posterior(job, block);
    EACH(n, job->n_sources) variances[n] = block->total + n * block->row;
    sum_frames(sums[0], variances, job->n_sources, block->posterior, 8, block->row, job->n_frames);
    EACH(n, job->n_sources) EACH(quarter, 4) {
        wide A[8], *B = A + 4, C[4], *G = covariances_of(job, block, quarter) + 4 * n;
        EACH(m, 8) A[m] = widened(sums[n] + 2 * m, quarter);
        EACH(m, 8) A[m] += job->damping * B[m % 4];
        EACH(side, 2) load_diagonal(A + 4 * side, 2, job->sum_load, 1e-30);

        complex_wide outer[4], inner[4], half[4];
        unpack(outer, G, 2), unpack(inner, A, 2);
        multiply(half, outer, inner), multiply(inner, half, outer);
        EACH(m, 4) C[m] = inner[m].re + inner[m].im;

        wide of_b = root(determinant(B)), of_c = root(determinant(C)), adjugate[4] = {B[3], -B[1], -B[2], B[0]};
        wide over_b = 1 / of_b, over_c = 1 / of_c;
        EACH(m, 4) G[m] = adjugate[m] * over_b + C[m] * over_c;
        wide scale = root(of_c / (of_b * determinant(G)));
        EACH(m, 4) G[m] *= scale;
        load_diagonal(G, 2, job->covariance_load, 0);
    }
}
