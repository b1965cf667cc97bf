/* The same few vector operations in portable C, AVX2 and AVX-512.
 * at_most gives one bit a lane; count_less adds 1 to the lanes where a < b. */
#ifndef AR_VECTORS_H
#define AR_VECTORS_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __GNUC__
#define UNROLL _Pragma("GCC unroll 8")
#else
#define UNROLL
#endif

typedef struct { float x[4]; } floats4;
typedef struct { uint32_t x[4]; } counts4;

#define LANEWISE(type, value) { type r; for (int i = 0; i < 4; i++) r.x[i] = (value); return r; }
static inline floats4 portable_all(float a) LANEWISE(floats4, a)
static inline floats4 portable_load(const float *p) LANEWISE(floats4, p[i])
static inline floats4 portable_add(floats4 a, floats4 b) LANEWISE(floats4, a.x[i] + b.x[i])
static inline floats4 portable_sub(floats4 a, floats4 b) LANEWISE(floats4, a.x[i] - b.x[i])
static inline floats4 portable_abs(floats4 a) LANEWISE(floats4, fabsf(a.x[i]))
static inline floats4 portable_min(floats4 a, floats4 b)
    LANEWISE(floats4, a.x[i] < b.x[i] ? a.x[i] : b.x[i])
static inline floats4 portable_max(floats4 a, floats4 b)
    LANEWISE(floats4, a.x[i] > b.x[i] ? a.x[i] : b.x[i])
static inline floats4 portable_fma(floats4 a, floats4 b, floats4 c)
    LANEWISE(floats4, a.x[i] * b.x[i] + c.x[i])
static inline counts4 portable_load_counts(const uint32_t *p) LANEWISE(counts4, p[i])
static inline counts4 portable_count_less(counts4 n, floats4 a, floats4 b)
    LANEWISE(counts4, n.x[i] + (a.x[i] < b.x[i]))
static inline void portable_store_counts(uint32_t *p, counts4 n) { memcpy(p, n.x, sizeof n.x); }
static inline unsigned portable_at_most(floats4 a, floats4 b)
{
    unsigned bits = 0;
    for (int i = 0; i < 4; i++)
        bits |= (unsigned)(a.x[i] <= b.x[i]) << i;
    return bits;
}

#if defined(__GNUC__) && defined(__x86_64__)
#define AR_X86 1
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
#define avx2_count_less(n, a, b) \
    _mm256_sub_epi32(n, _mm256_castps_si256(_mm256_cmp_ps(a, b, _CMP_LT_OQ)))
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
AVX512 static inline __m512i avx512_count_less(__m512i n, __m512 a, __m512 b)
{
    return _mm512_mask_add_epi32(n, _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), n, _mm512_set1_epi32(1));
}
#endif

#endif
