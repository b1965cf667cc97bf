# Writes expected/survey.csv and expected/survey_joint.csv. Run from this folder: Rscript survey.R
#
# Each arm is a probability sample of the units. Its IPW mean is therefore survey's estimated total
# of y * (arm == z) under sampling weights 1 / e, divided by the size of the population.
suppressPackageStartupMessages(library(survey))
source("common.R")

data <- read_input("three_arms")
arms <- c("a", "b", "c")
received <- outer(data$arm, setNames(arms, arms), "==")
e <- ave(data$y, data$block, data$arm, FUN = length) / ave(data$y, data$block, FUN = length)
terms <- list(
  "mean[a]" = c(1, 0, 0), "mean[b]" = c(0, 1, 0), "mean[c]" = c(0, 0, 1),
  "b vs a" = c(-1, 1, 0), "c vs a" = c(-1, 0, 1), "c vs b" = c(0, -1, 1)
)

analyse <- function(model, cov_type, grouped, weighted) {
  share <- if (weighted) data$weight / sum(data$weight) else rep(1 / nrow(data), nrow(data))
  m <- as.matrix(data[paste0("m_", arms)]) * (model == "AIPW")
  residuals <- received * (data$y - m)
  design <- svydesign(
    ids = if (grouped && cov_type != "within") ~block else ~1,
    strata = if (cov_type == "within") ~ interaction(block, arm),
    weights = share / e, data = data
  )
  # Multiplying m by e undoes the sampling weight: predictions are known for every unit.
  total <- svytotal(residuals + m * e, design)
  spread <- if (cov_type == "score") total else svytotal(residuals, design)

  case <- data.frame(model, cov_type, grouped, weighted)
  estimate <- coef(svycontrast(total, terms))
  std_error <- SE(svycontrast(spread, terms))
  df <- degf(design)
  half_width <- qt(0.975, df) * std_error
  effects <- terms[c("b vs a", "c vs a")]
  statistic <- mahalanobis(estimate[names(effects)], c(0, 0), vcov(svycontrast(spread, effects)))
  list(
    terms = data.frame(
      case, term = names(terms), estimate, std_error, df,
      p_value = 2 * pt(-abs(estimate / std_error), df),
      conf_low = estimate - half_width, conf_high = estimate + half_width, row.names = NULL
    ),
    joint = data.frame(case, statistic, p_value = pchisq(statistic, 2, lower.tail = FALSE))
  )
}

cases <- expand.grid(
  model = c("IPW", "AIPW"), cov_type = c("score", "residual", "within"),
  grouped = c(TRUE, FALSE), weighted = c(FALSE, TRUE), stringsAsFactors = FALSE
)
# IPW's residuals are its scores, and these arm shares hold within blocks only.
cases <- subset(cases, !(model == "IPW" & cov_type == "residual") & (grouped | cov_type != "within"))
results <- do.call(Map, c(analyse, cases))
write_expected(do.call(rbind, lapply(results, `[[`, "terms")), "survey", "survey")
write_expected(do.call(rbind, lapply(results, `[[`, "joint")), "survey_joint", "survey")
