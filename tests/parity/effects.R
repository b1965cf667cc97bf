# Writes expected/ratios.csv and expected/max_t.csv. Run from this folder: Rscript effects.R
suppressPackageStartupMessages({ library(survey); library(multcomp) })
source("common.R")

# A ratio metric is the quotient of two totals that are estimated under the weights 1 / e.
data <- read_input("three_arms")
data$e <- ave(data$y, data$block, data$arm, FUN = length) / ave(data$y, data$block, FUN = length)
received <- outer(data$arm, c("a", "b", "c"), "==")
ratios <- function(below, grouped) {
  design <- svydesign(ids = if (grouped) ~block else ~1, weights = 1 / data$e, data = data)
  denominator <- if (below == "one") 1 else data$weight
  own <- c(1, 5, 9)
  fit <- svyratio(
    as.data.frame(received * data$y), as.data.frame(received * denominator), design, covmat = TRUE
  )
  data.frame(below, grouped, mean = coef(fit)[own], cov = unname(vcov(fit)[own, own]))
}
cases <- expand.grid(below = c("one", "weight"), grouped = c(FALSE, TRUE), stringsAsFactors = FALSE)
write_expected(do.call(rbind, Map(ratios, cases$below, cases$grouped)), "ratios", "survey")

# Two outcomes' regressions, whose joint HC2 covariance is made here from the rows' influences.
data <- read_input("schools")
x <- model.matrix(~ three - 1, data)
means <- solve(crossprod(x), crossprod(x, cbind(data$y, data$x)))
influence <- function(j) x * as.vector(cbind(data$y, data$x)[, j] - x %*% means[, j])
counts <- rep(colSums(x), 2)
cov <- crossprod(cbind(influence(1), influence(2))) / sqrt(outer(counts * (counts - 1), counts * (counts - 1)))
pairs <- diag(2) %x% rbind(c(-1, 1, 0), c(-1, 0, 1), c(0, -1, 1))
precise <- GenzBretz(maxpts = 5e5, abseps = 3e-5)
set.seed(1)
max_t <- function(alternative, df) {
  fit <- glht(parm(as.vector(means), cov, df = df), pairs, alternative = alternative)
  # multcomp's own quantile is good to two digits: refine it between two precise probabilities.
  near <- abs(attr(confint(fit)$confint, "calpha")) + c(-0.01, 0.01)
  covered <- sapply(near, function(c) {
    lower <- if (alternative == "two.sided") -c else -Inf
    pmvt(rep(lower, 6), rep(c, 6), df = df, corr = cov2cor(vcov(fit)), algorithm = precise)
  })
  data.frame(
    alternative, df, p_value = as.vector(summary(fit, test = adjusted(algorithm = precise))$test$pvalues),
    holm = as.vector(summary(fit, test = adjusted("holm"))$test$pvalues),
    critical = near[1] + diff(near) * (0.95 - covered[1]) / diff(covered)
  )
}
cases <- expand.grid(c("two.sided", "greater", "less"), c(0, nrow(data) - 3), stringsAsFactors = FALSE)
write_expected(do.call(rbind, Map(max_t, cases[[1]], cases[[2]])), "max_t", "multcomp")
