# Writes expected/lm_lin.csv. Run from this folder: Rscript lm_lin.R
library(estimatr)
source("common.R")

data <- read_input("covariates")
rows_of <- function(covariates) {
  fit <- lm_lin(y ~ arm, as.formula(paste("~", covariates)), data)
  effects <- c("armb", "armc")
  data.frame(
    covariates, term = c("b vs a", "c vs a"),
    estimate = fit$coefficients[effects], std_error = fit$std.error[effects]
  )
}

write_expected(do.call(rbind, lapply(c("age", "age + site", "log(age) + site"), rows_of)), "lm_lin", "estimatr")
