# Writes expected/estimatr.csv. Run from this folder: Rscript estimatr.R
library(estimatr)
source("common.R")

# estimatr guesses the design from the data, so check that it guessed the one meant.
row_of <- function(case, fit, design = NULL) {
  stopifnot(identical(fit$design, design))
  data.frame(
    case, term = paste(fit$condition2, "vs", fit$condition1),
    estimate = fit$coefficients, std_error = fit$std.error, df = as.numeric(fit$df),
    p_value = fit$p.value, conf_low = fit$conf.low, conf_high = fit$conf.high
  )
}

unblocked <- function(first, second) {
  fit <- difference_in_means(y ~ arm, read_input("unblocked"), condition1 = first, condition2 = second)
  row_of("unblocked", fit, "Standard")
}

write_expected(rbind(
  row_of("coin_flips", horvitz_thompson(y ~ arm, read_input("coin_flips"), condition_prs = p_treated)),
  row_of("blocks_ht", horvitz_thompson(y ~ arm, read_input("blocks"), blocks = block)),
  row_of("pairs", difference_in_means(y ~ arm, read_input("pairs"), blocks = block), "Matched-pair"),
  row_of(
    "cluster_pairs",
    difference_in_means(y ~ arm, read_input("cluster_pairs"), blocks = block, clusters = cluster),
    "Matched-pair clustered"
  ),
  row_of("blocks", difference_in_means(y ~ arm, read_input("blocks"), blocks = block), "Blocked"),
  unblocked("a", "b"), unblocked("a", "c"), unblocked("b", "c")
), "estimatr", "estimatr")
