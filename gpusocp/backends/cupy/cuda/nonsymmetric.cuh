// The names that the generated kernels of the exponential and power cones call.
//
// backends/nonsymmetric/tracing.py writes out a formula for one cone as lines that are valid in both Python and C, and
// nonsymmetric.py wraps them in a kernel with one thread for each cone and column. In those lines the formula's
// function f is called f_of, and every array offset is wrapped in index(), which C does not need.
#include "common.cuh"

#define index(offset) (offset)
#define abs_of fabs
#define sqrt_of sqrt
#define exp_of exp
#define expm1_of expm1
#define log_of log
#define log1p_of log1p
// Like NumPy's maximum and minimum, these two keep a NaN.
#define maximum_of max_keeping_nan
#define minimum_of(a, b) (-max_keeping_nan(-a, -b))
#define where_of(condition, a, b) (condition ? a : b)
