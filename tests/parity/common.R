read_input <- function(name) read.csv(file.path("inputs", paste0(name, ".csv")))

# 17 significant digits carry a double exactly. The first line records who computed them.
write_expected <- function(table, name, package) {
  numeric <- vapply(table, is.numeric, TRUE)
  table[numeric] <- lapply(table[numeric], sprintf, fmt = "%.17g")
  versions <- sprintf("# R %s, %s %s", getRversion(), package, packageDescription(package)$Version)
  lines <- capture.output(write.csv(table, row.names = FALSE, quote = FALSE))
  writeLines(c(versions, lines), file.path("expected", paste0(name, ".csv")))
}
