/* The two steps of spatial/close.py that go through every frame: fitting one track's filter, and applying it.
 *
 * A block is one vector of bins here. Spectrograms are (blocks, tracks, frames), with the first half's frames first.
 */
typedef struct { vec re, im; } complex_vec;

/* Shapes leave out the first axis, blocks, and the last, their bins. */
typedef struct {
    int64_t n_blocks, n_tracks, n_frames, n_first, track, n_others, n_threads;
    double load, tiny;
    const int64_t *others;
    const complex_vec *x, *y; /* the tracks, and what predicts their bleed (tracks, frames) */
    complex_vec *cleaned;     /* (tracks, frames), which may be y */
    const vec *weights;       /* (tracks, frames) */
    const vec *is_used, *ridge; /* (others) */
    complex_vec *filter;      /* h (others) */
    vec *shared, *whole;      /* one for each block */
} CloseJob;

/* The sum of w a conj(b) over the frames from `first` up to `end`. */
INLINE complex_vec weighted_sum(const vec *w, const complex_vec *a, const complex_vec *b, ptrdiff_t first, ptrdiff_t end) {
    vec rr = {0}, ii = {0}, ir = {0}, ri = {0};
    for (ptrdiff_t j = first; j < end; j++) {
        vec re = w[j] * a[j].re, im = w[j] * a[j].im;
        rr += re * b[j].re, ii += im * b[j].im, ir += im * b[j].re, ri += re * b[j].im;
    }
    return (complex_vec){rr + ii, ir - ri};
}

INLINE complex_vec predicted(const complex_vec *h, const complex_vec **y, ptrdiff_t K, ptrdiff_t j) {
    vec rr = {0}, ii = {0}, ir = {0}, ri = {0};
    EACH(k, K) {
        rr += h[k].re * y[k][j].re, ii += h[k].im * y[k][j].im;
        ir += h[k].im * y[k][j].re, ri += h[k].re * y[k][j].im;
    }
    return (complex_vec){rr - ii, ir + ri};
}

/* h from the lower triangle of (others + 1, others) products, whose last row is the track's own. */
static void solve_filter(const CloseJob *job, const complex_vec *products, const vec *ridge, float share, complex_vec *h) {
    ptrdiff_t K = job->n_others;
    complex_wide gram[K * K], cross[K];
    EACH(part, 2) {
        wide trace = {0};
        EACH(a, K + 1) EACH(b, a < K ? a + 1 : K) {
            complex_wide value = {widened(&products[a * K + b].re, part), widened(&products[a * K + b].im, part)};
            if (a == K) cross[b] = value;
            else gram[b * K + a] = conjugate(value), gram[a * K + b] = value;
            if (a == b) trace += value.re;
        }
        EACH(a, K) gram[a * (K + 1)].re += job->load / K * trace + job->tiny + (double)share * widened(ridge + a, part);
        invert(gram, K);
        EACH(b, K) {
            complex_wide sum = {0};
            EACH(a, K) sum = plus(sum, times(cross[a], gram[a * K + b]));
            store_narrowed(&h[b].re, part, sum.re), store_narrowed(&h[b].im, part, sum.im);
        }
    }
}

static void fit_block(const CloseJob *job, ptrdiff_t block) {
    ptrdiff_t K = job->n_others, J = job->n_frames, own = (block * job->n_tracks + job->track) * J;
    const vec *w = job->weights + own, *is_used = job->is_used + block * K;
    const complex_vec *rows[K + 1];
    complex_vec products[3][(K + 1) * K], h[3][K]; /* of each half of the frames, and of both */
    EACH(k, K) rows[k] = job->y + (block * job->n_tracks + job->others[k]) * J;
    rows[K] = job->x + own;

    EACH(a, K + 1) EACH(b, a < K ? a + 1 : K) {
        vec use = is_used[a < K ? a : b] * is_used[b]; /* each is 0 or 1 */
        complex_vec first = weighted_sum(w, rows[a], rows[b], 0, job->n_first);
        complex_vec second = weighted_sum(w, rows[a], rows[b], job->n_first, J);
        products[0][a * K + b] = (complex_vec){use * first.re, use * first.im};
        products[1][a * K + b] = (complex_vec){use * second.re, use * second.im};
        products[2][a * K + b] = (complex_vec){use * (first.re + second.re), use * (first.im + second.im)};
    }
    EACH(n, 3) solve_filter(job, products[n], job->ridge + block * K, n == 2 ? 1 : 0.5, h[n]);

    vec shared = {0}, whole = {0};
    EACH(j, J) {
        complex_vec first = predicted(h[0], rows, K, j), second = predicted(h[1], rows, K, j);
        complex_vec both = predicted(h[2], rows, K, j);
        shared += first.re * second.re + first.im * second.im;
        whole += both.re * both.re + both.im * both.im;
    }
    job->shared[block] = shared, job->whole[block] = whole;
    EACH(k, K) job->filter[block * K + k] = h[2][k];
}

void fit_bleed(const CloseJob *job) {
#pragma omp parallel for schedule(static) num_threads(job->n_threads)
    EACH(block, job->n_blocks) fit_block(job, block);
}

void subtract_bleed(const CloseJob *job) {
    ptrdiff_t K = job->n_others, J = job->n_frames;
#pragma omp parallel for schedule(static) num_threads(job->n_threads)
    EACH(block, job->n_blocks) {
        ptrdiff_t own = (block * job->n_tracks + job->track) * J;
        const complex_vec *rows[K];
        EACH(k, K) rows[k] = job->y + (block * job->n_tracks + job->others[k]) * J;
        EACH(j, J) {
            complex_vec bleed = predicted(job->filter + block * K, rows, K, j);
            job->cleaned[own + j] = (complex_vec){job->x[own + j].re - bleed.re, job->x[own + j].im - bleed.im};
        }
    }
}
