# Writes recipes.rds and openxlsx.xlsx, with haven and openxlsx. The data are made up.
library(haven)
numbers <- c(1e5, 0.1 + 0.2, 1 / 3, 1e-4, 1234567890123456, -Inf)
d <- data.frame(y = c(3, 1, 4, 1, 5, 9))
# R saves each of these as a recipe, unless something has looked at its values.
d$down <- 2:-3
d$down_real <- as.numeric(6:1)
d$sorted <- sort(c(3, 1, 2, 6, 5, 4), decreasing = TRUE)
d$whole <- as.character(c(100000L, NA, 3L, 1200000L, -1L, 0L))
d$gaps <- as.character(c(1, NA, 2, NaN, 1, 2))
d$digits <- as.character(numbers)
d$day <- structure(6:1, class = "Date")
d$in_full <- paste0(numbers) # what R shows for digits
d$dose <- factor(c("high", "low", "", NA, " ", "low "), c("low", "low ", "high", "", " "))
d$code <- labelled_spss(
  c("T", "C", "", "X", NA, "C"), c(Treated = "T", Control = "C", Lost = "X"), na_values = "X"
)
d$tagged <- labelled(c(2, 1, tagged_na("a"), 2, 1, 1), c(Gone = tagged_na("a"), Old = 2, Young = 1))
d$classless <- structure(c(1, 2, 1, 2, 1, 2), labels = c(One = 1, Two = 2))
d$bad_day <- structure(c(20000, NA, 1e12, 1, 2, 3), class = "Date")
d$bad_time <- .POSIXct(c(1.7e9, NA, Inf, 1, 2, 3), "UTC")
saveRDS(d, "recipes.rds")

sheet <- data.frame(y = 1:2, x = c("A2*2", "A3*2"))
class(sheet$x) <- "formula"
openxlsx::write.xlsx(sheet, "openxlsx.xlsx")
