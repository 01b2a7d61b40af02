/* What the kernels share: a vector of eight floats that may lie anywhere, and a counted loop. */

#include <omp.h>
#include <stddef.h>

typedef float lanes __attribute__((vector_size(32), aligned(4), may_alias));

enum { LANES = 8 };

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (ptrdiff_t i = 0; i < (count); i++)
