# Writes expected/ancova.csv, from the input that regression.R simulates. Run from this folder.
library(estimatr)
source("common.R")
data <- read_input("schools")

case <- function(arm, clusters = "", weights = "") {
  given <- Filter(nzchar, list(clusters = clusters, weights = weights))
  formula <- as.formula(paste("y ~", arm, "+ x + site"))
  table <- tidy(do.call(lm_robust, c(list(formula, data = data), lapply(given, as.name))))
  table <- table[table$term %in% paste0(arm, c("b", "c")), ]
  data.frame(
    arm, clusters, weights, term = paste(sub(arm, "", table$term), "vs a"),
    estimate = table$estimate, std_error = table$std.error, df = table$df,
    p_value = table$p.value, conf_low = table$conf.low, conf_high = table$conf.high
  )
}

rows <- list()
for (w in c("", "w")) {
  rows <- c(rows, list(case("three", "", w), case("three", "school", w), case("by_unit", "street", w)))
}
write_expected(do.call(rbind, rows), "ancova", "estimatr")
