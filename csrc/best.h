/* The probability that each of several independent variables is the largest. */
#ifndef ADAPTRAND_BEST_H
#define ADAPTRAND_BEST_H

#include <stddef.h>

typedef struct ar_best ar_best;

/* Lays out the quadrature rule. Call it once, before anything else. */
void ar_best_prepare(void);

/* Room for one thread and one family, which remembers about n_rows answers. NULL on failure. */
ar_best *ar_best_new(ptrdiff_t n_arms, ptrdiff_t n_rows);
void ar_best_free(ar_best *work);

/* pairs has each arm's (a, b), or its (mean, sd). The answer depends on nothing else. */
void ar_best_beta(ar_best *work, const double *pairs, double *best);
void ar_best_normal(ar_best *work, const double *pairs, double *best);

#endif
