# Writes this folder's R files. The data are made up.
trial <- data.frame(
  id = c("007", "7", NA), arm = factor(c("Zürich", NA, "NA"), c("Zürich", "NA")),
  site = factor(c(30, 10, 20)), count = c(1L, NA, 3L), y = c(1.234, NA, -2), won = c(TRUE, NA, FALSE),
  day = as.Date(c("2026-04-03", NA, "2026-05-01")),
  time = as.POSIXct(c("2026-04-03 10:30:00.25", NA, "2026-01-01 00:00:00"), tz = "Europe/Paris"),
  row = 1:3
)
# As the packages haven and bit64 store them.
trial$score <- structure(
  c(1, 9, -5), labels = c(Low = 1, Refused = 9), na_values = 9, na_range = c(-9, -1),
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
trial$long <- structure(c(5e-324, -0, 1), class = "integer64")
trial$nested <- list(1, 2:3, "a")
class(trial) <- c("tbl_df", "tbl", "data.frame")
saveRDS(trial, "trial.rds")
sites <- data.frame(site = 1:2, y = c(5, 6), row.names = c("a", "b"))
fit <- function(x) x
save(sites, trial, fit, file = "trial.rda", compress = "xz", version = 2)
saveRDS(1:3, "vector.rds", ascii = TRUE, compress = FALSE)
