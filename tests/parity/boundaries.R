# Group-sequential boundaries, for even and uneven looks. rpact is validated only for looks that
# are 5% of the trial apart, so tests/monitoring checks closer ones in another way.
library(rpact)
source("common.R")

looks <- list(
  c(200, 400, 600, 800), c(1, 2, 3, 4, 5), c(150, 500), c(130, 170, 420, 460, 700),
  c(300, 560, 600), c(30, 36, 48, 60, 66, 75, 90, 100)
)
kinds <- list(
  "obrien-fleming" = list(typeOfDesign = "asOF"), "pocock" = list(typeOfDesign = "asP"),
  "-4" = list(typeOfDesign = "asHSD", gammaA = -4), "0" = list(typeOfDesign = "asHSD", gammaA = 0),
  "1.5" = list(typeOfDesign = "asHSD", gammaA = 1.5)
)
tests <- list(c(sided = 2, alpha = 0.05), c(sided = 1, alpha = 0.025), c(sided = 2, alpha = 0.2))

rows <- list()
for (n in looks) for (spending in names(kinds)) for (test in tests) {
  settings <- c(list(informationRates = n / max(n)), kinds[[spending]], as.list(test))
  design <- do.call(getDesignGroupSequential, settings)
  rows[[length(rows) + 1]] <- data.frame(
    plan = length(rows), spending, sided = test[["sided"]], alpha = test[["alpha"]], n,
    boundary = design$criticalValues, spent = design$alphaSpent
  )
}
write_expected(do.call(rbind, rows), "boundaries", "rpact")
