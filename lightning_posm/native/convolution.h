/* `Conv` of networks/layers.py, x + conv(silu(x)), and its gradients, by Winograd's minimal filtering (Lavin and Gray 2016).
 *
 * Along an axis, four outputs of a filter with three taps take six products, between a transform of the filter and one
 * of six inputs. Along two axes, that is a quarter of the products. A vector holds neighbouring channels here.
 */
#define STEP 4   /* outputs of a tile along an axis */
#define POINTS 6 /* its inputs, and its products */
#define GROUP 20 /* tiles that are multiplied together, while each matrix of weights is in the cache */

typedef struct {
    int64_t n_items, n_frames, n_patches, n_channels, dilation, n_threads;
    int64_t patch_taps;  /* 3, or 1 for a filter along the frames alone, whose tiles have one patch */
    int64_t of_weights;  /* If set, each thread adds the gradient of the transformed weights to its part of `result`. */
    const vec *features; /* (items, frames, patches, channels) */
    const vec *gradient; /* If given without `of_weights`, the result is this plus silu'(features) conv(this). */
    const vec *weights;  /* transformed: (points of a tile, input channels, output channels) */
    const vec *bias;
    vec *result;
    vec *scratch; /* (threads, 2, points of a tile, GROUP, channels) */
} ConvolutionJob;

/* A tile's first output. Its frames are `dilation` apart. */
typedef struct { ptrdiff_t item, frame, patch; } Tile;

/* e^x = 2^n e^y, with |y| at most ln(2) / 2. Adding `rounder` leaves n in the last bits. The series is good to 3e-6. */
INLINE vec exponential(vec x) {
    const float rounder = 3 << 22;
    x = -at_least(-at_least(x, -60), -60);
    vec rounded = x * 1.44269504f + rounder;
    vec y = x - (rounded - rounder) * 0.69314718f, squared = y * y;
    vec series = (1 + y) + squared * ((1.f / 2 + y * (1.f / 6)) + squared * (1.f / 24 + y * (1.f / 120)));
    return series * (vec)((((mask)rounded + 127) & 255) << 23);
}

INLINE vec silu(vec x) { return x / (1 + exponential(-x)); }

INLINE vec silu_slope(vec x) {
    vec sigmoid = 1 / (1 + exponential(-x));
    return sigmoid * (1 + x * (1 - sigmoid));
}

/* B^T d, for the interpolation points 0, 1, -1, 2, -2 and infinity. */
INLINE void transform_inputs(vec *out, ptrdiff_t out_step, const vec *d, ptrdiff_t step) {
    vec d0 = d[0], d1 = d[step], d2 = d[2 * step], d3 = d[3 * step], d4 = d[4 * step], d5 = d[5 * step];
    vec even = d4 - 4 * d2, odd = d3 - 4 * d1, near = d4 - d2, far = d3 - d1;
    vec points[POINTS] = {4 * d0 - 5 * d2 + d4, even + odd, even - odd, near + 2 * far, near - 2 * far, 4 * d1 - 5 * d3 + d5};
    EACH(p, POINTS) out[p * out_step] = points[p];
}

/* A^T m. */
INLINE void transform_products(vec *out, ptrdiff_t out_step, const vec *m, ptrdiff_t step) {
    vec sum = m[step] + m[2 * step], difference = m[step] - m[2 * step];
    vec outer_sum = m[3 * step] + m[4 * step], outer_difference = m[3 * step] - m[4 * step];
    out[0] = m[0] + sum + outer_sum;
    out[out_step] = difference + 2 * outer_difference;
    out[2 * out_step] = sum + 4 * outer_sum;
    out[3 * out_step] = difference + 8 * outer_difference + m[5 * step];
}

/* A g, the transpose of that. */
INLINE void transform_gradients(vec *out, ptrdiff_t out_step, const vec *g, ptrdiff_t step) {
    vec even = g[0] + g[2 * step], odd = g[step] + g[3 * step];
    vec outer_even = g[0] + 4 * g[2 * step], outer_odd = 2 * g[step] + 8 * g[3 * step];
    vec points[POINTS] = {g[0], even + odd, even - odd, outer_even + outer_odd, outer_even - outer_odd, g[3 * step]};
    EACH(p, POINTS) out[p * out_step] = points[p];
}

/* Where a point's channels begin, or -1 outside of the features. */
INLINE ptrdiff_t offset_of(const ConvolutionJob *job, Tile tile, ptrdiff_t row, ptrdiff_t column) {
    ptrdiff_t frame = tile.frame + row * job->dilation, patch = tile.patch + column;
    if (frame < 0 || frame >= job->n_frames || patch < 0 || patch >= job->n_patches) return -1;
    return ((tile.item * job->n_frames + frame) * job->n_patches + patch) * (job->n_channels / LANES);
}

/* One column of a tile's activations, transformed along the frames: (POINTS, channels), with rows `step` apart. */
INLINE void read_column(const ConvolutionJob *job, Tile tile, ptrdiff_t column, vec *out, ptrdiff_t step) {
    ptrdiff_t width = job->n_channels / LANES;
    EACH(row, POINTS) {
        ptrdiff_t at = offset_of(job, tile, row - 1, column);
        if (at < 0) EACH(c, width) out[row * step + c] = (vec){0};
        else if (job->gradient && !job->of_weights) EACH(c, width) out[row * step + c] = job->gradient[at + c];
        else EACH(c, width) out[row * step + c] = silu(job->features[at + c]);
    }
    EACH(c, width) transform_inputs(out + c, step, out + c, step);
}

/* A tile's points go to `out`, `step` apart. If it `follows` the last tile, `columns` still holds the two they share. */
INLINE void read_tile(const ConvolutionJob *job, Tile tile, int follows, vec *columns, vec *out, ptrdiff_t step) {
    ptrdiff_t width = job->n_channels / LANES, size = POINTS * width, n_shared = follows ? POINTS - STEP : 0;
    EACH(v, n_shared * size) columns[v] = columns[STEP * size + v];
    for (ptrdiff_t column = n_shared; column < POINTS; column++) read_column(job, tile, column - 1, columns + column * size, width);
    EACH(row, POINTS) EACH(c, width) transform_inputs(out + row * POINTS * step + c, step, columns + row * width + c, size);
}

/* A tile's results, from its `products` that are `step` apart. */
INLINE void write_tile(const ConvolutionJob *job, Tile tile, int n_columns, const vec *products, ptrdiff_t step) {
    ptrdiff_t offsets[STEP][STEP], n_outputs = n_columns > 1 ? STEP : 1;
    EACH(column, n_outputs) EACH(row, STEP) offsets[column][row] = offset_of(job, tile, row, column);
    EACH(c, job->n_channels / LANES) {
        vec half[STEP][POINTS], outputs[STEP];
        EACH(row, POINTS) {
            if (n_columns > 1) transform_products(&half[0][row], POINTS, products + row * POINTS * step + c, step);
            else half[0][row] = products[row * step + c];
        }
        EACH(column, n_outputs) {
            transform_products(outputs, 1, half[column], 1);
            EACH(row, STEP) {
                ptrdiff_t at = offsets[column][row];
                if (at < 0) continue;
                vec x = job->features[at + c];
                job->result[at + c] = job->gradient ? job->gradient[at + c] + silu_slope(x) * outputs[row] : x + job->bias[c] + outputs[row];
            }
        }
    }
}

/* The gradient of a tile's `products`: `write_tile` in reverse. */
INLINE void read_gradient(const ConvolutionJob *job, Tile tile, int n_columns, vec *products, ptrdiff_t step) {
    ptrdiff_t offsets[STEP][STEP], n_outputs = n_columns > 1 ? STEP : 1;
    EACH(column, n_outputs) EACH(row, STEP) offsets[column][row] = offset_of(job, tile, row, column);
    EACH(c, job->n_channels / LANES) {
        vec half[STEP][POINTS], outputs[STEP];
        EACH(column, n_outputs) {
            EACH(row, STEP) outputs[row] = offsets[column][row] < 0 ? (vec){0} : job->gradient[offsets[column][row] + c];
            transform_gradients(half[column], 1, outputs, 1);
        }
        EACH(row, POINTS) {
            if (n_columns > 1) transform_gradients(products + row * POINTS * step + c, step, &half[0][row], POINTS);
            else products[row * step + c] = half[0][row];
        }
    }
}

/* Adds inputs^T gradients over `count` tiles to the gradient of one point's weights. */
INLINE void correlate_point(vec *sums, const vec *inputs, const vec *gradients, ptrdiff_t n_channels, ptrdiff_t count) {
    ptrdiff_t width = n_channels / LANES;
    for (ptrdiff_t first = 0; first < n_channels; first += 4) for (ptrdiff_t c = 0; c < width; c += 2)
        add_product(4, 2, sums + first * width + c, width, (const float *)inputs + first, 1, n_channels, gradients + c, width, count);
}

/* (GROUP, channels) times the weights of one point. */
INLINE void multiply_point(vec *products, const vec *inputs, const vec *weights, ptrdiff_t n_channels) {
    ptrdiff_t width = n_channels / LANES;
    for (ptrdiff_t c = 0; c < width; c += 2) for (ptrdiff_t first = 0; first < GROUP; first += 5) {
        vec sums[10] = {0};
        add_product(5, 2, sums, 2, (const float *)(inputs + first * width), n_channels, 1, weights + c, width, n_channels);
        EACH(row, 5) EACH(v, 2) products[(first + row) * width + c + v] = sums[2 * row + v];
    }
}

/* A tile has `n_columns` of points, which is a constant wherever this is called. */
INLINE void convolve_tiles(const ConvolutionJob *job, int n_columns) {
    ptrdiff_t width = job->n_channels / LANES, step = GROUP * width, n_points = POINTS * n_columns;
    ptrdiff_t tile_patches = n_columns > 1 ? STEP : 1, span = STEP * job->dilation, matrix = job->n_channels * width;
    ptrdiff_t n_across = (job->n_patches + tile_patches - 1) / tile_patches;
    ptrdiff_t n_along = (job->n_frames + span - 1) / span * job->dilation, n_tiles = job->n_items * n_along * n_across;
    vec *inputs = job->scratch + omp_get_thread_num() * 2 * n_points * step, *products = inputs + n_points * step;
    vec *columns = products; /* which are free while the tiles are read */
#pragma omp for schedule(static)
    for (ptrdiff_t first = 0; first < n_tiles; first += GROUP) {
        Tile tiles[GROUP];
        EACH(t, GROUP) {
            ptrdiff_t index = first + t < n_tiles ? first + t : n_tiles - 1, along = index / n_across % n_along;
            ptrdiff_t frame = along / job->dilation * span + along % job->dilation;
            tiles[t] = (Tile){index / n_across / n_along, frame, index % n_across * tile_patches};
            if (n_columns == 1) read_column(job, tiles[t], 0, inputs + t * width, step);
            else read_tile(job, tiles[t], t && tiles[t].patch > tiles[t - 1].patch, columns, inputs + t * width, step);
        }
        if (job->of_weights) {
            ptrdiff_t count = n_tiles - first < GROUP ? n_tiles - first : GROUP;
            vec *sums = job->result + omp_get_thread_num() * n_points * matrix;
            EACH(t, count) read_gradient(job, tiles[t], n_columns, products + t * width, step);
            EACH(p, n_points) correlate_point(sums + p * matrix, inputs + p * step, products + p * step, job->n_channels, count);
        } else {
            EACH(p, n_points) multiply_point(products + p * step, inputs + p * step, job->weights + p * matrix, job->n_channels);
            EACH(t, GROUP) write_tile(job, tiles[t], n_columns, products + t * width, step);
        }
    }
}

void convolve(const ConvolutionJob *job) {
#pragma omp parallel num_threads(job->n_threads)
    {
        if (job->patch_taps == 1) convolve_tiles(job, 1);
        else convolve_tiles(job, POINTS);
    }
}
