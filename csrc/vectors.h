/* The same few vector operations in portable C, AVX2 and AVX-512.
 * at_most gives one bit a lane; add_if_less adds w to the lanes where a < b. */
#ifndef AR_VECTORS_H
#define AR_VECTORS_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "compiler.h"

#ifdef AR_GNU
#define UNROLL _Pragma("GCC unroll 8")
#define ALWAYS __attribute__((always_inline))
#else
#define UNROLL
#define ALWAYS
#endif

#ifdef AR_GNU /* four lanes, which the compiler maps to SSE2 or NEON */
enum { PORTABLE_WIDTH = 4 };
typedef float portable_floats __attribute__((vector_size(16)));
typedef uint32_t portable_counts __attribute__((vector_size(16)));
#define portable_all(a) ((portable_floats){a, a, a, a})
#define portable_abs(a) ((portable_floats)((portable_counts)(a) & INT32_MAX))
#define portable_all_counts(w) ((portable_counts){w, w, w, w})
#define portable_less(a, b) ((portable_counts)((a) < (b))) /* a true lane is all ones */
#define portable_add_if_less(n, w, a, b) ((n) + ((w) & portable_less(a, b)))
static inline portable_floats portable_pick(portable_counts mask, portable_floats a,
                                            portable_floats b)
{
    return (portable_floats)((mask & (portable_counts)a) | (~mask & (portable_counts)b));
}
static inline unsigned portable_at_most(portable_floats a, portable_floats b)
{
    portable_counts bits = (portable_counts)(a <= b) & (portable_counts){1, 2, 4, 8};
    return (unsigned)(bits[0] | bits[1] | bits[2] | bits[3]);
}
#else
enum { PORTABLE_WIDTH = 1 };
typedef float portable_floats;
typedef uint32_t portable_counts;
#define portable_all(a) (a)
#define portable_abs fabsf
#define portable_all_counts(w) (w)
#define portable_less(a, b) ((a) < (b))
#define portable_add_if_less(n, w, a, b) ((n) + (w) * ((a) < (b)))
#define portable_pick(mask, a, b) ((mask) ? (a) : (b))
#define portable_at_most(a, b) ((unsigned)((a) <= (b)))
#endif

#define portable_add(a, b) ((a) + (b))
#define portable_sub(a, b) ((a) - (b))
#define portable_fma(a, b, c) ((a) * (b) + (c))
static inline portable_floats portable_min(portable_floats a, portable_floats b)
{
    return portable_pick(portable_less(a, b), a, b);
}
static inline portable_floats portable_max(portable_floats a, portable_floats b)
{
    return portable_pick(portable_less(b, a), a, b);
}
static inline portable_floats portable_load(const float *p)
{
    portable_floats a;
    memcpy(&a, p, sizeof a);
    return a;
}
static inline portable_counts portable_load_counts(const uint32_t *p)
{
    portable_counts n;
    memcpy(&n, p, sizeof n);
    return n;
}
static inline void portable_store_counts(uint32_t *p, portable_counts n)
{
    memcpy(p, &n, sizeof n);
}

#ifdef AR_X86
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma")))
#define avx2_all _mm256_set1_ps
#define avx2_load _mm256_loadu_ps
#define avx2_add _mm256_add_ps
#define avx2_sub _mm256_sub_ps
#define avx2_abs(a) _mm256_andnot_ps(_mm256_set1_ps(-0.0f), a)
#define avx2_min _mm256_min_ps
#define avx2_max _mm256_max_ps
#define avx2_fma _mm256_fmadd_ps
#define avx2_load_counts(p) _mm256_loadu_si256((const __m256i *)(p))
#define avx2_all_counts(w) _mm256_set1_epi32((int)(w))
#define avx2_add_if_less(n, w, a, b) \
    _mm256_add_epi32(n, _mm256_and_si256(w, _mm256_castps_si256(_mm256_cmp_ps(a, b, _CMP_LT_OQ))))
#define avx2_store_counts(p, n) _mm256_storeu_si256((__m256i *)(p), n)
#define avx2_at_most(a, b) ((unsigned)_mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_LE_OQ)))

#define AVX512 __attribute__((target("avx512f")))
#define avx512_all _mm512_set1_ps
#define avx512_load _mm512_loadu_ps
#define avx512_add _mm512_add_ps
#define avx512_sub _mm512_sub_ps
#define avx512_abs _mm512_abs_ps
#define avx512_min _mm512_min_ps
#define avx512_max _mm512_max_ps
#define avx512_fma _mm512_fmadd_ps
#define avx512_load_counts _mm512_loadu_si512
#define avx512_store_counts _mm512_storeu_si512
#define avx512_at_most(a, b) ((unsigned)_mm512_cmp_ps_mask(a, b, _CMP_LE_OQ))
#define avx512_all_counts(w) _mm512_set1_epi32((int)(w))
AVX512 static inline __m512i avx512_add_if_less(__m512i n, __m512i w, __m512 a, __m512 b)
{
    return _mm512_mask_add_epi32(n, _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), n, w);
}
#endif

#endif
