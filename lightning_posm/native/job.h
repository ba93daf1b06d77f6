/* What fused.py hands over, and the vectors that everything is made of.
 *
 * A vector holds neighbouring bins, and a block of bins is two vectors wide. Every array has the block's bins as its
 * last axis, so sums over frames, bases or microphones never cross a vector. The small matrices are in double precision,
 * where a vector holds a quarter of a block.
 */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#define omp_get_num_threads() 1
#endif

#define BLOCK (2 * LANES)
#define TILE 20 /* frames are padded to a multiple of this */
#define INLINE static inline __attribute__((always_inline))
#define EACH(index, count) for (ptrdiff_t index = 0; index < (count); index++)

typedef float vec __attribute__((vector_size(4 * LANES), may_alias));
typedef int32_t mask __attribute__((vector_size(4 * LANES)));
typedef float narrow __attribute__((vector_size(2 * LANES), may_alias));
typedef double wide __attribute__((vector_size(4 * LANES), may_alias));
typedef struct { wide re, im; } complex_wide;

enum { DEMIXING, FULL_RANK, JOINT_DIAGONAL }; /* the spatial models */

/* One item of a batch. Shapes leave out the first axis, blocks or their quarters, and the last, their bins. */
typedef struct {
    int64_t n_bins, n_frames, padded_frames, n_sources, n_mics, n_bases, padded_bases;
    int64_t model, n_iterations, n_unscaled, n_threads;        /* the first n_unscaled fit the NMF to W x */
    double floor, lowest, highest, nmf_tiny;                   /* the guards of nmf.py */
    double load, tiny, sum_load, covariance_load, damping, variance_floor; /* those of the spatial model */
    const vec *mixture;             /* x x^H (mics^2, frames); at full rank x (2 mics, real and imaginary, frames) */
    const vec *network;             /* beta / R_dnn (sources, frames), or NULL */
    const float *in_use;            /* (sources) alone. With no bases there is no NMF */
    vec *basis;                     /* T (sources, bases) */
    float *activation;              /* V (sources, frames, padded bases) alone */
    complex_wide *demixing, *mixing; /* W and its inverse (mics, mics) */
    const complex_wide *colouring;  /* its row for the reference microphone (mics) */
    wide *covariances;              /* G (sources, 4) */
    vec *gains;                     /* g (sources, mics) */
    float *scratch;                 /* `scratch_size` floats for each thread */
} Job;

/* One block's part of those arrays, and its thread's scratch. A row is the vectors of all frames. */
typedef struct {
    ptrdiff_t index, n_bins, row;
    const vec *mixture, *network;
    vec *basis;
    vec *precision, *total, *power, *variance; /* (sources, frames): 1 / R, 1 / r or r, and the NMF's P and r */
    vec *posterior;                            /* (8, or 3 for each microphone, frames) */
    vec *work;                                 /* for any one step's larger arrays, which a small stack can't hold */
    float *sums;                               /* for V: (sources, 2, frames, padded bases), over the thread's blocks */
} Block;

INLINE vec at_least(vec values, float least) {
    vec limit = least - (vec){0};
    mask is_below = values < limit;
    return (vec)((is_below & (mask)limit) | (~is_below & (mask)values));
}

INLINE wide widened(const vec *pair, int quarter) { return __builtin_convertvector(((const narrow *)pair)[quarter], wide); }

INLINE void store_narrowed(vec *pair, int quarter, wide values) {
    ((narrow *)pair)[quarter] = __builtin_convertvector(values, narrow);
}

INLINE wide root(wide values) {
    EACH(lane, LANES / 2) values[lane] = __builtin_sqrt(values[lane]);
    return values;
}

INLINE vec square_roots(vec values) {
    float roots[LANES];
    memcpy(roots, &values, sizeof values);
#pragma omp simd
    EACH(lane, LANES) roots[lane] = __builtin_sqrtf(roots[lane]);
    memcpy(&values, roots, sizeof values);
    return values;
}
