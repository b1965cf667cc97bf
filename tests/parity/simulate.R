# Simulates the experiments in inputs/. Run from this folder: Rscript simulate.R
set.seed(1)

# Rows are shuffled so that no group's rows are adjacent.
save_shuffled <- function(data, name) {
  write.csv(data[sample(nrow(data)), ], file.path("inputs", name), row.names = FALSE, quote = FALSE)
}

# Effects and spreads differ by arm and levels by block, so that pooled variances would not agree.
outcome <- function(arm, block) {
  k <- as.integer(factor(arm))
  round(3 + rnorm(max(block))[block] + 0.4 * k + rnorm(length(arm), sd = k), 4)
}

# Complete randomization within blocks; counts has a row for each block and a column for each arm.
blocked <- function(counts, arms) {
  block <- rep(seq_len(nrow(counts)), rowSums(counts))
  k <- unlist(lapply(seq_len(nrow(counts)), function(b) sample(rep(seq_along(arms), counts[b, ]))))
  data.frame(block, arm = arms[k], y = outcome(k, block))
}

p_treated <- round(runif(80, 0.1, 0.9), 3)
arm <- rbinom(80, 1, p_treated)
save_shuffled(data.frame(arm, p_treated, y = outcome(arm, rep(1, 80))), "coin_flips.csv")

save_shuffled(blocked(matrix(1, 14, 2), 0:1), "pairs.csv")

# Each pair holds two clusters of one size; the size differs between pairs.
size <- rep(sample(2:5, 9, replace = TRUE), each = 2)
cluster <- rep(seq_along(size), size)
block <- (cluster + 1) %/% 2
arm <- as.vector(replicate(9, sample(0:1)))[cluster]
save_shuffled(data.frame(block, cluster, arm, y = outcome(arm, block)), "cluster_pairs.csv")

save_shuffled(blocked(matrix(sample(2:9, 10, replace = TRUE), 5), 0:1), "blocks.csv")
save_shuffled(blocked(matrix(c(7, 19, 12), 1), c("a", "b", "c")), "unblocked.csv")

three <- blocked(matrix(sample(2:5, 36, replace = TRUE), 12), c("a", "b", "c"))
three$weight <- round(rexp(nrow(three)) + 0.1, 3)
for (k in 1:3) three[[paste0("m_", letters[k])]] <- round(3 + 0.4 * k + rnorm(nrow(three), sd = 0.5), 4)
save_shuffled(three, "three_arms.csv")

# Slopes differ by arm, so that a regression without interactions would not agree.
covariates <- blocked(matrix(c(45, 70, 55), 1), c("a", "b", "c"))
covariates$age <- round(rnorm(170, 50, 10), 1)
covariates$site <- sample(c("east", "north", "west"), 170, replace = TRUE)
slope <- as.integer(factor(covariates$arm)) / 10
covariates$y <- round(covariates$y + slope * covariates$age + (covariates$site == "west"), 4)
save_shuffled(covariates, "covariates.csv")
