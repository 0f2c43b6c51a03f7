// The functions of a formula for one exponential or power cone. nonsymmetric.py writes the kernels that call them.
#include "common.cuh"

#define index(place) (place)
#define abs_of fabs
#define sqrt_of sqrt
#define exp_of exp
#define expm1_of expm1
#define log_of log
#define log1p_of log1p
#define maximum_of larger
#define minimum_of(a, b) (-larger(-a, -b))
#define where_of(condition, a, b) (condition ? a : b)
