/* What the compiler and the processor offer beyond C11. No other file asks them directly, so that
 * one machine can build what others run, as .ci/portable does:
 *   -DAR_PLAIN_C  a compiler without GCC's extensions, such as Microsoft's
 *   -DAR_NO_AVX   a processor without AVX2 or AVX-512 */
#ifndef AR_COMPILER_H
#define AR_COMPILER_H

#if defined(__GNUC__) && !defined(AR_PLAIN_C)
#define AR_GNU
#define AR_INLINE static inline __attribute__((always_inline))
#else
#define AR_INLINE static inline
#endif

#if defined(AR_GNU) && defined(__x86_64__)
#define AR_X86
#ifdef AR_NO_AVX
#define AR_CPU_HAS(feature) 0
#else
#define AR_CPU_HAS(feature) __builtin_cpu_supports(feature)
#endif
#endif

#endif
