/* A 3x3x3 convolution with padding 1 by Winograd's minimal filtering, F(4, 3) along each axis (Lavin and Gray 2016).
 *
 * A tile of 4^3 outputs needs 6^3 inputs. After a linear transform, each of the 216 points is one matrix product over
 * the channels, where the direct sum has 64 * 27. winograd.py transforms the weights, checks all sizes and allocates.
 *
 * Arrays are float32, channels last. Input channels are a multiple of 8, and output channels of 16.
 */

#include "lanes.h"

typedef struct { ptrdiff_t batch, depth, height, width, inputs, outputs; } sizes;
typedef struct { ptrdiff_t sample, z, y, x; } corner;

/* A panel holds 16 channels, a cache line, of each point of a tile. Its spare line keeps panels from sharing a set of
 * the cache. The transforms work through one panel at a time, and the products prefetch the next point of each. */
enum { POINTS = 216, PANEL = 2 * (POINTS + 1), ROWS = 6, BLOCK = 4 * ROWS };

/* One axis of each transform. `from` and `to` step by `f` and `t` vectors, and may be the same. */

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

static ptrdiff_t panels_of(ptrdiff_t channels) { return (channels + 15) / 16; }

#define AT(z, y, x) (2 * (36 * (z) + 6 * (y) + (x)))

/* A cube of edge `n` to a panel. `f` are the cube's strides, and `halves` is 1 if the panel has only 8 channels. */
#define SPREAD(axis, n, from, f, panel, halves) do { \
    EACH(z, n) EACH(y, n) EACH(h, halves) axis(from + z * f[0] + y * f[1] + h, f[2], panel + AT(z, y, 0) + h, 2); \
    EACH(z, n) EACH(x, 12) axis(panel + AT(z, 0, 0) + x, AT(0, 1, 0), panel + AT(z, 0, 0) + x, AT(0, 1, 0)); \
    EACH(i, 72) axis(panel + i, AT(1, 0, 0), panel + i, AT(1, 0, 0)); \
} while (0)

/* Transform a tile of `volume`, with edge 6 for inputs or 4 for gradients, to its panels. */
INLINE void gather(sizes s, const lanes *volume, ptrdiff_t channels, ptrdiff_t tile, lanes *panel, const int edge) {
    const ptrdiff_t vectors = channels / LANES, in_copy[] = {AT(1, 0, 0), AT(0, 1, 0), AT(0, 0, 1)};
    const ptrdiff_t in_volume[] = {s.height * s.width * vectors, s.width * vectors, vectors};
    const corner c = corner_of(s, tile, edge == 6);
    const ptrdiff_t start = voxel(s, c, 0, 0, 0);
    const int inside = start >= 0 && voxel(s, c, edge - 1, edge - 1, edge - 1) >= 0;
    for (ptrdiff_t v = 0; v < vectors; v += 2, panel += PANEL) {
        const ptrdiff_t halves = vectors - v > 1 ? 2 : 1, *strides = inside ? in_volume : in_copy;
        const lanes *from = inside ? volume + start * vectors + v : panel;
        if (!inside) EACH(z, edge) EACH(y, edge) EACH(x, edge) {
            ptrdiff_t at = voxel(s, c, z, y, x);
            EACH(h, halves) panel[AT(z, y, x) + h] = at < 0 ? (lanes){0} : volume[at * vectors + v + h];
        }
        if (edge == 6) SPREAD(of_input, 6, from, strides, panel, halves);
        else SPREAD(of_gradient, 4, from, strides, panel, halves);
    }
}

static void scatter(sizes s, lanes *panel, ptrdiff_t tile, lanes *volume) {
    const ptrdiff_t vectors = s.outputs / LANES;
    const corner c = corner_of(s, tile, 0);
    const int inside = voxel(s, c, 3, 3, 3) >= 0;
    for (ptrdiff_t v = 0; v < vectors; v += 2, panel += PANEL) {
        EACH(i, 72) to_output(panel + i, AT(1, 0, 0), panel + i, AT(1, 0, 0));
        EACH(z, 4) EACH(x, 12) to_output(panel + AT(z, 0, 0) + x, AT(0, 1, 0), panel + AT(z, 0, 0) + x, AT(0, 1, 0));
        EACH(z, 4) EACH(y, 4) EACH(h, 2) {
            lanes *row = panel + AT(z, y, 0) + h;
            if (inside) to_output(row, 2, volume + voxel(s, c, z, y, 0) * vectors + v + h, vectors);
            else {
                to_output(row, 2, row, 2);
                EACH(x, 4) if (voxel(s, c, z, y, x) >= 0) volume[voxel(s, c, z, y, x) * vectors + v + h] = row[2 * x];
            }
        }
    }
}

/* One point of ROWS tiles, which lie `step` vectors apart, times the weights of 16 outputs. */
INLINE void multiply(const lanes *tiles, ptrdiff_t step, ptrdiff_t inputs, const lanes *weights, lanes *to) {
    lanes sums[ROWS][2] = {0};
    EACH(v, inputs / LANES) {
        const lanes *from = tiles + v / 2 * PANEL + v % 2;
        EACH(r, ROWS / 2) __builtin_prefetch(from + (r + v % 2 * ROWS / 2) * step + 2);
#pragma GCC unroll 2
        EACH(k, LANES) {
            __builtin_prefetch(weights + 2 * inputs);
            EACH(r, ROWS) EACH(h, 2) sums[r][h] += ((const float *)(from + r * step))[k] * weights[h];
            weights += 2;
        }
    }
    EACH(r, ROWS) EACH(h, 2) to[r * step + h] = sums[r][h];
}

/* Adds the products of 4 inputs and 16 outputs at one point, over `count` tiles. */
INLINE void accumulate(const float *inputs, const lanes *outputs, ptrdiff_t step, ptrdiff_t count, lanes *to,
                       const lanes *ahead) {
    lanes sums[4][2] = {0};
    EACH(r, 4) __builtin_prefetch(to + 2 * r + 32, 1);
    EACH(tile, count) {
        __builtin_prefetch(ahead + tile * step);
        EACH(r, 4) EACH(h, 2) sums[r][h] += inputs[tile * step * LANES + r] * outputs[tile * step + h];
    }
    EACH(r, 4) EACH(h, 2) to[2 * r + h] += sums[r][h];
}

/* The floats that each thread needs in `scratch`. */
int scratch_size(sizes s) { return (BLOCK * (panels_of(s.inputs) + panels_of(s.outputs)) + 1) * PANEL * LANES; }

/* weights[point][output / 16][input][output % 16] are transformed. */
void convolve(sizes s, const lanes *x, const lanes *weights, lanes *y, float *scratch, int threads) {
    const ptrdiff_t tiles = count_tiles(s), in = panels_of(s.inputs), out = panels_of(s.outputs);
    const ptrdiff_t step = (in > out ? in : out) * PANEL;
#pragma omp parallel for num_threads(threads) schedule(dynamic)
    for (ptrdiff_t first = 0; first < tiles; first += BLOCK) {
        /* A point's outputs take the place of the inputs of the point before, which are still in the cache. */
        lanes *outputs = (lanes *)(scratch + omp_get_thread_num() * scratch_size(s)), *inputs = outputs + 2;
        const ptrdiff_t count = tiles - first < BLOCK ? tiles - first : BLOCK;
        EACH(tile, count) gather(s, x, s.inputs, first + tile, inputs + tile * step, 6);
        EACH(point, POINTS) EACH(panel, out) for (ptrdiff_t row = 0; row < count; row += ROWS)
            multiply(inputs + row * step + 2 * point, step, s.inputs, weights + (point * out + panel) * s.inputs * 2,
                     outputs + row * step + panel * PANEL + 2 * point);
        EACH(tile, count) scatter(s, outputs + tile * step, first + tile, y);
    }
}

/* Adds the gradient of the transformed weights, in their order, to each thread's own `sums`. */
void correlate(sizes s, const lanes *x, const lanes *gradient, lanes *sums, float *scratch, int threads) {
    const ptrdiff_t tiles = count_tiles(s), in = panels_of(s.inputs), out = panels_of(s.outputs);
    const ptrdiff_t step = (in + out) * PANEL;
#pragma omp parallel for num_threads(threads) schedule(static)
    for (ptrdiff_t first = 0; first < tiles; first += BLOCK) {
        const ptrdiff_t thread = omp_get_thread_num(), count = tiles - first < BLOCK ? tiles - first : BLOCK;
        lanes *inputs = (lanes *)(scratch + thread * scratch_size(s)), *outputs = inputs + in * PANEL;
        lanes *to = sums + thread * POINTS * out * s.inputs * 2;
        EACH(tile, count) {
            gather(s, x, s.inputs, first + tile, inputs + tile * step, 6);
            gather(s, gradient, s.outputs, first + tile, outputs + tile * step, 4);
        }
        EACH(point, POINTS) {
            ptrdiff_t ahead = 0;
            EACH(panel, out) for (ptrdiff_t k = 0; k < s.inputs; k += 4, to += 8, ahead += ahead + 1 < in + out)
                accumulate((const float *)(inputs + k / 16 * PANEL + 2 * point) + k % 16,
                           outputs + panel * PANEL + 2 * point, step, count, to, inputs + ahead * PANEL + 2 * point + 2);
        }
    }
}
