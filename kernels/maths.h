/* Branch-free arithmetic for loops that must vectorise. Internal to the kernels. */
#ifndef BMS_MATHS_H
#define BMS_MATHS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__clang__)
#define BMS_UNROLL _Pragma("unroll")
#define BMS_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define BMS_UNROLL _Pragma("GCC unroll 16")
#define BMS_INDEPENDENT _Pragma("GCC ivdep")
#endif
#define BMS_INLINE static inline __attribute__((always_inline))

/* The loader picks the AVX2 copy where the CPU has it. From GCC 12 on, that copy also fuses multiply-add. */
#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(__clang__) || defined(BMS_PORTABLE)
#define BMS_VECTORISED
#elif __GNUC__ >= 12
#define BMS_VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define BMS_VECTORISED __attribute__((target_clones("avx2", "default")))
#endif

#define FOR_EACH_CELL(cell, count) BMS_INDEPENDENT for (int cell = 0; cell < (count); cell++)
/* A loop so short that it would be unrolled before it could become one vector. */
#define FOR_VECTOR(lane, width) _Pragma("GCC unroll 1") for (int lane = 0; lane < (width); lane++)
#define FOR_RANGE(index, first, end) BMS_UNROLL for (int index = (first); index < (end); index++)

#define SECONDS_PER_HOUR 3600.0
#define SECONDS_PER_DAY 86400.0
#define Z_95 1.96
#define UNIFORM_VARIANCE (1.0 / 12.0) /* of a value that may be anywhere in 0..1 */

BMS_INLINE double square(double x) { return x * x; }
BMS_INLINE double smaller(double a, double b) { return a < b ? a : b; }
BMS_INLINE double larger(double a, double b) { return a > b ? a : b; }

/* NaN becomes `low`. */
BMS_INLINE double clamp(double x, double low, double high) { return smaller(larger(x, low), high); }

/* False for NaN. */
BMS_INLINE int within(double x, double low, double high) { return (x >= low) & (x <= high); }

BMS_INLINE double dot_product(const double *first, const double *second, int count)
{
    double sum = 0.0;
    FOR_RANGE(i, 0, count)
        sum += first[i] * second[i];
    return sum;
}

/* Where an entry of a symmetric matrix lies when only the upper triangle is kept, row by row. */
BMS_INLINE int packed(int i, int j, int size)
{
    int row = i < j ? i : j, column = i < j ? j : i;
    return row * size - row * (row + 1) / 2 + column;
}

BMS_INLINE uint64_t bits_of(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

BMS_INLINE double from_bits(uint64_t bits)
{
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* `condition ? a : b`. A compiler merges several of those into branches, and then cannot vectorise the loop. */
BMS_INLINE double choose(int condition, double a, double b)
{
    uint64_t mask = condition ? UINT64_MAX : 0;
    return from_bits((bits_of(a) & mask) | (bits_of(b) & ~mask));
}

#define LN_2 0.6931471805599453

/* Relative error under 1e-9; the argument is held to -700..700. */
BMS_INLINE double fast_exp(double x)
{
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    x = clamp(x, -700.0, 700.0);
    double shifted = x * (1.0 / LN_2) + rounder;
    double r = x - (shifted - rounder) * LN_2, r2 = r * r;
    double low = 1.0 + r + r2 * (1.0 / 2 + r * (1.0 / 6));
    double high = 1.0 / 24 + r * (1.0 / 120) + r2 * (1.0 / 720 + r * (1.0 / 5040) + r2 * (1.0 / 40320));
    return (low + r2 * r2 * high) * from_bits((bits_of(shifted) + 1023u) << 52);
}

/* For positive, normal x. Absolute error under 1e-9. */
BMS_INLINE double fast_log(double x)
{
    const uint64_t root_half = bits_of(0.7071067811865476);
    uint64_t moved = bits_of(x) + (bits_of(1.0) - root_half);
    double exponent = from_bits((moved >> 52) | bits_of(0x1p52)) - (0x1p52 + 1023.0);
    double mantissa = from_bits((moved & 0xFFFFFFFFFFFFFu) + root_half);
    double s = (mantissa - 1.0) / (mantissa + 1.0), s2 = s * s;
    return exponent * LN_2 + s * (2.0 + s2 * (2.0 / 3 + s2 * (2.0 / 5 + s2 * (2.0 / 7 + s2 * (2.0 / 9)))));
}

BMS_INLINE double fast_asinh(double x) { return copysign(fast_log(fabs(x) + sqrt(x * x + 1.0)), x); }

BMS_INLINE double between(const double *table, int index, double share)
{
    return table[index] + share * (table[index + 1] - table[index]);
}

/* A table of `points` values evenly spaced over 0..1, continued in a straight line beyond its ends. */
BMS_INLINE double lookup(const double *table, int points, double x)
{
    double position = x * (points - 1);
    int index = (int)clamp(position, 0.0, points - 2);
    return between(table, index, position - index);
}

#endif
