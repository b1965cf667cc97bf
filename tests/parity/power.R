# Sample sizes, and the power and expected size of group-sequential plans, for a unit variance.
library(rpact)
source("common.R")

means <- expand.grid(second = c(0.2, 0.5, 1), power = c(0.8, 0.9))
means$n <- 2 * mapply(function(d, p) power.t.test(delta = d, power = p)$n, means$second, means$power)
rates <- data.frame(first = c(0.3, 0.1, 0.5, 0.9), second = c(0.4, 0.2, 0.7, 0.8), power = 0.8)
rates$n <- 2 * mapply(function(a, b) power.prop.test(p1 = a, p2 = b, power = 0.8)$n, rates$first, rates$second)
sizes <- rbind(cbind(outcome = "normal", first = 0, means), cbind(outcome = "binary", rates))
write_expected(sizes, "sizes", "stats")

plans <- list(
  list(spending = "obrien-fleming", type = "asOF", sided = 2, alpha = 0.05, n = c(100, 200, 300, 400)),
  list(spending = "pocock", type = "asP", sided = 2, alpha = 0.05, n = c(120, 200, 400)),
  list(spending = "obrien-fleming", type = "asOF", sided = 1, alpha = 0.025, n = c(200, 300, 400))
)
rows <- list()
for (plan in plans) for (futility in c(0, 0.2)) {
  if (futility > 0 && plan$sided == 2) next
  t <- plan$n / max(plan$n)
  settings <- list(typeOfDesign = plan$type, informationRates = t, sided = plan$sided, alpha = plan$alpha)
  design <- do.call(getDesignGroupSequential, settings)
  if (futility > 0) {
    # The z at which the conditional power under the current trend equals the level.
    early <- head(t, -1)
    settings$futilityBounds <- sqrt(early) * (tail(design$criticalValues, 1) + qnorm(futility) * sqrt(1 - early))
    design <- do.call(getDesignGroupSequential, c(settings, bindingFutility = FALSE))
  }
  power <- getPowerMeans(design, alternative = 0.28, maxNumberOfSubjects = max(plan$n))
  size <- getSampleSizeMeans(design, alternative = 0.28)
  rows[[length(rows) + 1]] <- data.frame(
    plan = length(rows), spending = plan$spending, sided = plan$sided, alpha = plan$alpha, futility,
    effect = 0.28, n = plan$n, reject = as.vector(power$rejectPerStage),
    expected_n = power$expectedNumberOfSubjects, size = size$maxNumberOfSubjects,
    expected_at_size = size$expectedNumberOfSubjectsH1
  )
}
write_expected(do.call(rbind, rows), "plans", "rpact")
