# Writes inputs/schools.csv (simulated) and expected/regression.csv. Run from this folder.
library(estimatr)
source("common.R")

set.seed(12)
sizes <- sample(2:9, 36, replace = TRUE)
school <- rep(1:36, sizes)
n <- length(school)
data <- data.frame(
  school, district = (school - 1) %/% 12, pair = (school - 1) %/% 2, street = sample(25, n, TRUE),
  x = round(rnorm(n) + rnorm(36)[school], 3), site = sample(c("n", "s", "w"), n, TRUE),
  w = round(runif(n, 0.2, 3), 2), by_unit = sample(c("a", "b"), n, TRUE),
  by_school = as.vector(replicate(18, sample(c("a", "b"))))[school],
  three = sample(rep(c("a", "b", "c"), 12))[school]
)
data$y <- round(data$x + (data$by_school == "b") * data$x + rnorm(36)[school] + rnorm(n), 3)
write.csv(data, "inputs/schools.csv", row.names = FALSE, quote = FALSE)

case <- function(model, arm, groups = "", clusters = "", weights = "") {
  given <- Filter(nzchar, list(blocks = groups, clusters = clusters, weights = weights))
  arguments <- c(list(as.formula(paste("y ~", arm)), data = data), lapply(given, as.name))
  if (model == "lin") arguments$covariates <- ~ x + site
  table <- tidy(do.call(if (model == "lin") lm_lin else difference_in_means, arguments))
  table <- table[table$term %in% paste0(arm, c("b", "c")), ]
  data.frame(
    model, arm, groups, clusters, weights, term = paste(sub(arm, "", table$term), "vs a"),
    estimate = table$estimate, std_error = table$std.error, df = table$df,
    p_value = table$p.value, conf_low = table$conf.low, conf_high = table$conf.high
  )
}

rows <- list(case("dim", "by_school", "pair", "school"))
for (w in c("", "w")) {
  rows <- c(rows, list(
    case("lin", "three", weights = w), case("lin", "three", "", "school", w),
    case("lin", "by_unit", "", "street", w), case("dim", "by_unit", weights = w),
    case("dim", "by_unit", "district", weights = w), case("dim", "by_school", "", "school", w),
    case("dim", "by_school", "district", "school", w)
  ))
}
write_expected(do.call(rbind, rows), "regression", "estimatr")
