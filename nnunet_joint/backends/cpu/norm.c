/* Instance normalisation and a leaky ReLU in two passes, on one sample: float32, (voxel, channel), with a multiple of
 * 8 channels. Sums are kept by chunk, and norm.py adds those in float64: a running float32 sum over a patch of two
 * million voxels is wrong in its third digit. */

#include "lanes.h"

typedef int mask __attribute__((vector_size(32)));
typedef struct { ptrdiff_t voxels, vectors, chunk; float slope; int threads; } job;

#define EACH_CHUNK(j) \
    _Pragma("omp parallel for num_threads(j.threads) schedule(static)") \
    for (ptrdiff_t first = 0; first < j.voxels; first += j.chunk)
#define EACH_VALUE(j) \
    for (ptrdiff_t at = first; at < first + j.chunk && at < j.voxels; at++) \
        for (ptrdiff_t v = 0, i = at * j.vectors; v < j.vectors; v++, i++)

/* Rows of `terms`, which have a value for each channel. */
#define MEAN terms[v]
#define SCALE terms[j.vectors + v]
#define SHIFT terms[2 * j.vectors + v]
#define OFFSET terms[3 * j.vectors + v]
#define TILT terms[4 * j.vectors + v]

/* `value` where `sign` is positive, and `slope` times it elsewhere. */
INLINE lanes leaky(lanes value, lanes sign, float slope) {
    mask positive = sign > 0;
    return (lanes)((positive & (mask)value) | (~positive & (mask)(value * slope)));
}

/* sums[chunk][2][channel]: of x - MEAN, where MEAN is a guess, and of its square. */
void moments(job j, const lanes *restrict x, const lanes *restrict terms, lanes *restrict sums) {
    EACH_CHUNK(j) {
        lanes *plain = sums + first / j.chunk * 2 * j.vectors, *squared = plain + j.vectors;
        EACH_VALUE(j) {
            lanes centred = x[i] - MEAN;
            plain[v] += centred, squared[v] += centred * centred;
        }
    }
}

/* `y` may be `x`. */
void activate(job j, const lanes *x, const lanes *restrict terms, lanes *y) {
    EACH_CHUNK(j) EACH_VALUE(j) {
        lanes normal = (x[i] - MEAN) * SCALE + SHIFT;
        y[i] = leaky(normal, normal, j.slope);
    }
}

/* sums[chunk][2][channel]: of the gradient before the ReLU, and of its product with x - MEAN. */
void gradient_moments(job j, const lanes *restrict x, const lanes *restrict gradient, const lanes *restrict terms,
                      lanes *restrict sums) {
    EACH_CHUNK(j) {
        lanes *plain = sums + first / j.chunk * 2 * j.vectors, *weighted = plain + j.vectors;
        EACH_VALUE(j) {
            lanes centred = x[i] - MEAN, g = leaky(gradient[i], centred * SCALE + SHIFT, j.slope);
            plain[v] += g, weighted[v] += g * centred;
        }
    }
}

void input_gradient(job j, const lanes *restrict x, const lanes *restrict gradient, const lanes *restrict terms,
                    lanes *restrict result) {
    EACH_CHUNK(j) EACH_VALUE(j) {
        lanes centred = x[i] - MEAN, g = leaky(gradient[i], centred * SCALE + SHIFT, j.slope);
        result[i] = (g - OFFSET - centred * TILT) * SCALE;
    }
}
