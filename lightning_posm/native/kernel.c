/* The inner iterations of the spatial models, fused. The Python files of the same names define them.
 *
 * Bins meet only in the update of V. So one pass over a block, while it is in the cache, ends an iteration with the
 * spatial update, and takes the next as far as the sums for V.
 */
#include "job.h"

#include "algebra.h"
#include "nmf.h"

#include "full_rank.h"
#include "projection.h"

#include "joint_diagonal.h"

#include "close.h"
#include "convolution.h"

static ptrdiff_t size_of_sums(const Job *job) { return job->n_sources * 2 * job->padded_frames * job->padded_bases; }

static ptrdiff_t size_of_work(const Job *job) {
    ptrdiff_t M = job->n_mics, n_rows = job->n_sources > M ? job->n_sources : M;
    return 4 * (n_rows * M * M + job->padded_bases) * LANES;
}

static ptrdiff_t posterior_rows(const Job *job) { return job->model == JOINT_DIAGONAL ? 3 * job->n_mics : 8; }

int64_t scratch_size(const Job *job) {
    return size_of_sums(job) + (4 * job->n_sources + posterior_rows(job)) * job->padded_frames * BLOCK + size_of_work(job);
}

static Block block_of(const Job *job, ptrdiff_t index, float *scratch) {
    ptrdiff_t row = 2 * job->padded_frames, each = job->n_sources * row, left = job->n_bins - index * BLOCK;
    vec *rows = (vec *)(scratch + size_of_sums(job));
    return (Block){
        .index = index, .n_bins = left < BLOCK ? left : BLOCK, .row = row,
        .mixture = job->mixture + index * job->n_mics * job->n_mics * row,
        .network = job->network ? job->network + index * each : NULL,
        .basis = job->basis + index * job->n_sources * job->n_bases * 2,
        .precision = rows, .total = rows + each, .power = rows + 2 * each, .variance = rows + 3 * each,
        .posterior = rows + 4 * each, .work = rows + 4 * each + posterior_rows(job) * row, .sums = scratch,
    };
}

#define EACH_IN_USE(n) EACH(n, job->n_sources) if (job->in_use[n])

static void update_spatial_model(const Job *job, const Block *block, ptrdiff_t n_times) {
    if (job->model == FULL_RANK) EACH(time, n_times) update_covariances(job, block);
    else if (job->model == JOINT_DIAGONAL) EACH(time, n_times) update_diagonalisation(job, block);
    else if (n_times) update_demixer(job, block, n_times);
}

/* What the NMF is fitted to, for the models in which that depends on r. */
static void update_statistics(const Job *job, const Block *block) {
    if (job->model == FULL_RANK) update_traces(job, block);
    else update_diagonal_traces(job, block);
}

/* Ends the iteration before `iteration`, and begins that one. */
static void pass(const Job *job, const Block *block, ptrdiff_t iteration) {
    int is_demixing = job->model == DEMIXING;
    EACH_IN_USE(n) build(job, block, n);
    if (!is_demixing) update_variances(job, block);
    update_spatial_model(job, block, iteration > 0);
    if (iteration == job->n_iterations) return;
    if (job->model == JOINT_DIAGONAL) update_channel_powers(job, block);
    if (is_demixing) output_powers(job, block, block->power, job->n_sources, iteration >= job->n_unscaled);
    else update_statistics(job, block);
    EACH_IN_USE(n) {
        update_basis(job, block, n);
        build(job, block, n);
        if (is_demixing) sum_for_activation(job, block, n);
    }
    if (is_demixing) return;
    update_variances(job, block);
    update_statistics(job, block);
    EACH_IN_USE(n) sum_for_activation(job, block, n);
}

/* With no NMF, r stays as it is, and a block can go through all iterations at once. */
static void pass_without_nmf(const Job *job, const Block *block) {
    if (job->model != DEMIXING) update_variances(job, block);
    update_spatial_model(job, block, job->n_iterations);
}

void iterate(const Job *job) {
    ptrdiff_t n_blocks = (job->n_bins + BLOCK - 1) / BLOCK, stride = scratch_size(job);
#pragma omp parallel num_threads(job->n_threads)
    {
        float *scratch = job->scratch + omp_get_thread_num() * stride;
        memset(scratch, 0, size_of_sums(job) * sizeof(float));
        EACH(iteration, job->n_bases ? job->n_iterations + 1 : 1) {
#pragma omp for schedule(static)
            EACH(index, n_blocks) {
                Block block = block_of(job, index, scratch);
                if (job->n_bases) pass(job, &block, iteration);
                else pass_without_nmf(job, &block);
            }
            if (iteration == job->n_iterations || !job->n_bases) break;
#pragma omp for schedule(static)
            EACH(frame, job->n_frames) EACH_IN_USE(n) update_activation(job, n, frame, omp_get_num_threads(), stride);
        }
    }
}
