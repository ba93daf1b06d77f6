/* nmf.py, for source n on one block. */

INLINE float *activation_of(const Job *job, ptrdiff_t n, ptrdiff_t frame) {
    return job->activation + (n * job->padded_frames + frame) * job->padded_bases;
}

/* 1 / R, with R = T V. */
static void build(const Job *job, const Block *block, ptrdiff_t n) {
    vec *precision = block->precision + n * block->row, floor = (float)job->floor - (vec){0};
    for (ptrdiff_t j = 0; j < job->padded_frames; j += 5) {
        vec R[10];
        EACH(v, 10) R[v] = floor;
        add_product(5, 2, R, 2, activation_of(job, n, j), job->padded_bases, 1, block->basis + 2 * n * job->n_bases, 2,
                    job->n_bases);
        EACH(v, 10) precision[2 * j + v] = 1 / R[v];
    }
}

/* P / R^2 and r / R^2 for a tile of frames. Returns where the second is: without networks, it is 1 / R itself. */
INLINE const vec *weigh(const Job *job, const Block *block, ptrdiff_t n, ptrdiff_t frame, vec *observed, vec *modelled) {
    ptrdiff_t at = n * block->row + 2 * frame;
    const vec *precision = block->precision + at;
    EACH(v, 2 * TILE) observed[v] = precision[v] * precision[v] * block->power[at + v];
    if (job->model != DEMIXING)
        EACH(v, 2 * TILE) modelled[v] = precision[v] * precision[v] * block->variance[at + v];
    else if (block->network)
        EACH(v, 2 * TILE) modelled[v] = precision[v] * precision[v] / (precision[v] + block->network[at + v]);
    else
        return precision;
    return modelled;
}

INLINE vec rescaled(const Job *job, vec factor, vec numerator, vec denominator) {
    vec ratio = square_roots((numerator + (float)job->nmf_tiny) / (denominator + (float)job->nmf_tiny));
    return -at_least(-at_least(factor * ratio, job->lowest), -job->highest);
}

/* T *= sqrt( ((P / R^2) V^T) / ((r / R^2) V^T) ) */
static void update_basis(const Job *job, const Block *block, ptrdiff_t n) {
    vec (*sums)[2 * job->padded_bases] = (void *)block->work, observed[2 * TILE], modelled[2 * TILE];
    memset(sums, 0, 2 * sizeof *sums);
    for (ptrdiff_t j = 0; j < job->padded_frames; j += TILE) {
        const vec *weighted[2] = {observed, weigh(job, block, n, j, observed, modelled)};
        EACH(side, 2) for (ptrdiff_t k = 0; k < job->n_bases; k += 5)
            add_product(5, 2, sums[side] + 2 * k, 2, activation_of(job, n, j) + k, 1, job->padded_bases, weighted[side],
                        2, TILE);
    }
    vec *T = block->basis + 2 * n * job->n_bases;
    EACH(v, 2 * job->n_bases) T[v] = rescaled(job, T[v], sums[0][v], sums[1][v]);
}

/* Adds this block's part of T^T (P / R^2) and T^T (r / R^2). Here alone, a vector holds bases. */
static void sum_for_activation(const Job *job, const Block *block, ptrdiff_t n) {
    ptrdiff_t width = job->padded_bases / LANES;
    vec *T = block->work, observed[2 * TILE], modelled[2 * TILE];
    memset(T, 0, BLOCK * width * sizeof *T);
    const float *basis = (const float *)(block->basis + 2 * n * job->n_bases);
    EACH(k, job->n_bases) EACH(i, BLOCK) ((float *)T)[i * job->padded_bases + k] = basis[k * BLOCK + i];
    for (ptrdiff_t j = 0; j < job->padded_frames; j += TILE) {
        const vec *weighted[2] = {observed, weigh(job, block, n, j, observed, modelled)};
        EACH(side, 2) for (ptrdiff_t w = 0; w < width; w += 3) for (ptrdiff_t f = 0; f < TILE; f += 4) {
            vec *out = (vec *)block->sums + ((2 * n + side) * job->padded_frames + j + f) * width + w;
            const float *a = (const float *)(weighted[side] + 2 * f);
            if (width - w >= 3) add_product(4, 3, out, width, a, BLOCK, 1, T + w, width, block->n_bins);
            else if (width - w == 2) add_product(4, 2, out, width, a, BLOCK, 1, T + w, width, block->n_bins);
            else add_product(4, 1, out, width, a, BLOCK, 1, T + w, width, block->n_bins);
        }
    }
}

/* V *= sqrt( (T^T (P / R^2)) / (T^T (r / R^2)) ) for one frame, from all threads' sums, which it clears. */
static void update_activation(const Job *job, ptrdiff_t n, ptrdiff_t frame, ptrdiff_t n_threads, ptrdiff_t stride) {
    ptrdiff_t width = job->padded_bases / LANES;
    vec *V = (vec *)activation_of(job, n, frame);
    EACH(w, width) {
        vec totals[2] = {0};
        EACH(thread, n_threads) EACH(side, 2) {
            vec *sum = (vec *)(job->scratch + thread * stride) + ((2 * n + side) * job->padded_frames + frame) * width + w;
            totals[side] += *sum;
            *sum = (vec){0};
        }
        V[w] = rescaled(job, V[w], totals[0], totals[1]);
    }
}

/* 1 / r = alpha / R_nmf + beta / R_dnn. Returns where it is, which is `total` only if there are two terms. */
static const vec *product_precision(const Job *job, const Block *block, ptrdiff_t n) {
    ptrdiff_t at = n * block->row;
    if (!job->in_use[n]) return block->network + at;
    if (!block->network) return block->precision + at;
    EACH(v, block->row) block->total[at + v] = block->precision[at + v] + block->network[at + v];
    return block->total + at;
}
