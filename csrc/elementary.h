/* exp and log in plain arithmetic: loops over them vectorise, and every processor rounds alike.
 * Each is within a few units in the last place. */
#ifndef ADAPTRAND_ELEMENTARY_H
#define ADAPTRAND_ELEMENTARY_H

#include <stdint.h>
#include <string.h>

#include "compiler.h"

#define AR_LN2_HIGH 6.93147180369123816490e-01 /* short enough for exact products */
#define AR_LN2_LOW 1.90821492927058770002e-10

AR_INLINE uint64_t ar_bits(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

AR_INLINE double ar_from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* exp(x) - less, for |x| <= 700. With less = 1 it keeps its digits near x = 0. */
AR_INLINE double ar_exp_less(double x, double less)
{
    double shifted = x * 1.4426950408889634 + 0x1.8p52, k = shifted - 0x1.8p52;
    double r = x - k * AR_LN2_HIGH - k * AR_LN2_LOW, r2 = r * r, r4 = r2 * r2;
    double low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
    double middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
    double high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600);
    double power = ar_from_bits((ar_bits(shifted) + 1023) << 52);
    return power * (r + r2 * (low + r4 * (middle + r4 * high))) + (power - less);
}

/* For positive normal x. */
AR_INLINE double ar_log(double x)
{
    const uint64_t root_half = 0x3FE6A09E667F3BCDu, one = 0x3FF0000000000000u;
    uint64_t exponent = (ar_bits(x) + (one - root_half)) >> 52;
    double m = ar_from_bits(ar_bits(x) + one - (exponent << 52));
    double k = ar_from_bits(ar_bits(0x1p52) | exponent) - (0x1p52 + 1023);
    double s = (m - 1) / (m + 1), z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = 2. / 3 + z * (2. / 5) + z2 * (2. / 7 + z * (2. / 9));
    double high = 2. / 11 + z * (2. / 13) + z2 * (2. / 15 + z * (2. / 17)) + z4 * (2. / 19);
    return k * AR_LN2_HIGH + ((m - 1) - (s * ((m - 1) - z * (low + z4 * high)) - k * AR_LN2_LOW));
}

AR_INLINE double ar_log1p(double x)
{
    double sum = 1 + x;
    return ar_log(sum) + (x - (sum - 1)) / sum;
}

#endif
