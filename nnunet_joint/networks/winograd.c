/* A 3x3x3 convolution with padding 1 by Winograd's minimal filtering, F(4, 3) along each axis (Lavin and Gray 2016).
 *
 * A tile of 4^3 outputs needs 6^3 inputs. After a linear transform, each of the 216 points is one matrix product over
 * the channels, where the direct sum has 64 * 27. winograd.py transforms the weights, checks all sizes and allocates.
 *
 * Arrays are float32, channels last. Input channels are a multiple of 8, and output channels of 16.
 */

#include <omp.h>
#include <stddef.h>

typedef float lanes __attribute__((vector_size(32), aligned(4), may_alias));
typedef struct { ptrdiff_t batch, depth, height, width, inputs, outputs; } sizes;
typedef struct { ptrdiff_t sample, z, y, x; } corner;

enum { LANES = 8, POINTS = 216, BLOCK = 16 };

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (ptrdiff_t i = 0; i < (count); i++)

/* One axis of each transform. `from` and `to` step by `f` and `t` vectors. */

INLINE void of_input(const lanes *from, ptrdiff_t f, lanes *to, ptrdiff_t t) {
    lanes d0 = from[0], d1 = from[f], d2 = from[2 * f], d3 = from[3 * f], d4 = from[4 * f], d5 = from[5 * f];
    lanes even1 = d4 - 4 * d2, odd1 = d3 - 4 * d1, even2 = d4 - d2, odd2 = d3 - d1;
    to[0] = 4 * (d0 - d2) + even2;
    to[t] = even1 + odd1;
    to[2 * t] = even1 - odd1;
    to[3 * t] = even2 + 2 * odd2;
    to[4 * t] = even2 - 2 * odd2;
    to[5 * t] = (d5 - d3) - 4 * odd2;
}

INLINE void to_output(const lanes *from, ptrdiff_t f, lanes *to, ptrdiff_t t) {
    lanes even1 = from[f] + from[2 * f], odd1 = from[f] - from[2 * f];
    lanes even2 = from[3 * f] + from[4 * f], odd2 = from[3 * f] - from[4 * f];
    lanes first = from[0], last = from[5 * f];
    to[0] = first + even1 + even2;
    to[t] = odd1 + 2 * odd2;
    to[2 * t] = even1 + 4 * even2;
    to[3 * t] = odd1 + 8 * odd2 + last;
}

/* The transpose of to_output. */
INLINE void of_gradient(const lanes *from, ptrdiff_t f, lanes *to, ptrdiff_t t) {
    lanes d0 = from[0], d1 = from[f], d2 = from[2 * f], d3 = from[3 * f];
    lanes even1 = d0 + d2, odd1 = d1 + d3, even2 = d0 + 4 * d2, odd2 = d1 + 4 * d3;
    to[0] = d0;
    to[t] = even1 + odd1;
    to[2 * t] = even1 - odd1;
    to[3 * t] = even2 + 2 * odd2;
    to[4 * t] = even2 - 2 * odd2;
    to[5 * t] = d3;
}

/* All three axes: a cube of edge `n`, with strides f[], to one of edge `m`, with strides t[]. */
#define TRANSFORM(axis, n, m, from, f, to, t) do { \
    lanes once[n][n][m], twice[n][m][m]; \
    EACH(i, n) EACH(j, n) axis((from) + i * f[0] + j * f[1], f[2], once[i][j], 1); \
    EACH(i, n) EACH(k, m) axis(&once[i][0][k], m, &twice[i][0][k], m); \
    EACH(j, m) EACH(k, m) axis(&twice[0][j][k], m * m, (to) + j * t[1] + k * t[2], t[0]); \
} while (0)

static ptrdiff_t tiles_along(ptrdiff_t size) { return (size + 3) / 4; }

static ptrdiff_t count_tiles(sizes s) {
    return s.batch * tiles_along(s.depth) * tiles_along(s.height) * tiles_along(s.width);
}

static corner corner_of(sizes s, ptrdiff_t tile, ptrdiff_t margin) {
    ptrdiff_t row = tile / tiles_along(s.width), slab = row / tiles_along(s.height);
    return (corner){slab / tiles_along(s.depth), slab % tiles_along(s.depth) * 4 - margin,
                    row % tiles_along(s.height) * 4 - margin, tile % tiles_along(s.width) * 4 - margin};
}

/* The index of a voxel, counted from a corner. -1 outside the volume. */
INLINE ptrdiff_t voxel(sizes s, corner c, ptrdiff_t z, ptrdiff_t y, ptrdiff_t x) {
    z += c.z, y += c.y, x += c.x;
    if (z < 0 || y < 0 || x < 0 || z >= s.depth || y >= s.height || x >= s.width) return -1;
    return ((c.sample * s.depth + z) * s.height + y) * s.width + x;
}

/* Vectors from one point of a block to the next. The spare ones keep points from sharing a set of the cache. */
static ptrdiff_t point_stride(ptrdiff_t channels) { return BLOCK * channels / LANES + 2; }

/* Transform a block's tiles of `volume`, with edge 6 for inputs or 4 for gradients, to points[point][tile][channel]. */
INLINE void gather(sizes s, const lanes *volume, ptrdiff_t channels, ptrdiff_t first, ptrdiff_t count, lanes *points,
                   const ptrdiff_t edge) {
    const ptrdiff_t vectors = channels / LANES, p = point_stride(channels), to[] = {36 * p, 6 * p, p};
    const ptrdiff_t in_volume[] = {s.height * s.width * vectors, s.width * vectors, vectors}, in_copy[] = {36, 6, 1};
    lanes copy[6][6][6];
    EACH(tile, count) {
        corner c = corner_of(s, first + tile, edge == 6);
        int inside = voxel(s, c, 0, 0, 0) >= 0 && voxel(s, c, edge - 1, edge - 1, edge - 1) >= 0;
        EACH(v, vectors) {
            if (!inside) EACH(z, edge) EACH(y, edge) EACH(x, edge) {
                ptrdiff_t at = voxel(s, c, z, y, x);
                copy[z][y][x] = at < 0 ? (lanes){0} : volume[at * vectors + v];
            }
            /* The next tile has more rows than the processor follows by itself. */
            if (inside) EACH(z, edge) EACH(y, edge) EACH(line, 2)
                __builtin_prefetch(volume + voxel(s, c, 0, 0, 0) * vectors + z * in_volume[0] + y * in_volume[1]
                                   + edge * vectors + 4 * v + 2 * line, 0, 2);
            const lanes *from = inside ? volume + voxel(s, c, 0, 0, 0) * vectors + v : copy[0][0];
            const ptrdiff_t *strides = inside ? in_volume : in_copy;
            if (edge == 6) TRANSFORM(of_input, 6, 6, from, strides, points + tile * vectors + v, to);
            else TRANSFORM(of_gradient, 4, 6, from, strides, points + tile * vectors + v, to);
        }
    }
}

static void scatter(sizes s, const lanes *points, ptrdiff_t first, ptrdiff_t count, lanes *volume) {
    const ptrdiff_t vectors = s.outputs / LANES, p = point_stride(s.outputs), from[] = {36 * p, 6 * p, p};
    const ptrdiff_t in_copy[] = {16, 4, 1};
    lanes copy[4][4][4];
    EACH(tile, count) {
        corner c = corner_of(s, first + tile, 0);
        EACH(v, vectors) {
            TRANSFORM(to_output, 6, 4, points + tile * vectors + v, from, copy[0][0], in_copy);
            EACH(z, 4) EACH(y, 4) EACH(x, 4) {
                ptrdiff_t at = voxel(s, c, z, y, x);
                if (at >= 0) volume[at * vectors + v] = copy[z][y][x];
            }
        }
    }
}

/* c = a b, or c += a b. `rows` is rounded up to a multiple of 4, and an element of a is a[row * down + k * across]. */
INLINE void multiply(const float *a, ptrdiff_t down, ptrdiff_t across, const lanes *b, lanes *c, ptrdiff_t rows,
                     ptrdiff_t inner, ptrdiff_t columns, const int add) {
    const ptrdiff_t vectors = columns / LANES;
    for (ptrdiff_t row = 0; row < rows; row += 4) for (ptrdiff_t v = 0; v < vectors; v += 2) {
        lanes sums[4][2] = {0};
        EACH(k, inner) EACH(r, 4) EACH(h, 2) sums[r][h] += a[(row + r) * down + k * across] * b[k * vectors + v + h];
        EACH(r, 4) EACH(h, 2) {
            lanes *to = c + (row + r) * vectors + v + h;
            if (add) *to += sums[r][h];
            else *to = sums[r][h];
        }
    }
}

/* The floats that each thread needs in `scratch`. */
ptrdiff_t scratch_size(sizes s) { return POINTS * LANES * (point_stride(s.inputs) + point_stride(s.outputs)); }

/* weights[point][input][output] are transformed. */
void convolve(sizes s, const lanes *x, const lanes *weights, lanes *y, float *scratch, int threads) {
    const ptrdiff_t tiles = count_tiles(s), in = point_stride(s.inputs), out = point_stride(s.outputs);
#pragma omp parallel for num_threads(threads) schedule(static)
    for (ptrdiff_t first = 0; first < tiles; first += BLOCK) {
        lanes *inputs = (lanes *)(scratch + omp_get_thread_num() * scratch_size(s)), *outputs = inputs + POINTS * in;
        ptrdiff_t count = tiles - first < BLOCK ? tiles - first : BLOCK;
        gather(s, x, s.inputs, first, count, inputs, 6);
        EACH(point, POINTS)
            multiply((float *)(inputs + point * in), s.inputs, 1, weights + point * s.inputs * s.outputs / LANES,
                     outputs + point * out, count, s.inputs, s.outputs, 0);
        scatter(s, outputs, first, count, y);
    }
}

/* Adds the gradient of the transformed weights to sums[thread][point][input][output]. */
void correlate(sizes s, const lanes *x, const lanes *gradient, lanes *sums, float *scratch, int threads) {
    const ptrdiff_t tiles = count_tiles(s), in = point_stride(s.inputs), out = point_stride(s.outputs);
#pragma omp parallel for num_threads(threads) schedule(static)
    for (ptrdiff_t first = 0; first < tiles; first += BLOCK) {
        ptrdiff_t thread = omp_get_thread_num(), count = tiles - first < BLOCK ? tiles - first : BLOCK;
        lanes *inputs = (lanes *)(scratch + thread * scratch_size(s)), *outputs = inputs + POINTS * in;
        gather(s, x, s.inputs, first, count, inputs, 6);
        gather(s, gradient, s.outputs, first, count, outputs, 4);
        EACH(point, POINTS)
            multiply((float *)(inputs + point * in), 1, s.inputs, outputs + point * out,
                     sums + (thread * POINTS + point) * s.inputs * s.outputs / LANES, s.inputs, count, s.outputs, 1);
    }
}
