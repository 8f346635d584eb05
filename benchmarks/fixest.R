# Reads a frame, then fits it once for each line of input, with errors by pair. Each line of output
# has the processor seconds and the first coefficient. Arguments: the file, the family, the formula.
suppressMessages(library(fixest))
setFixest_nthreads(1)
setFixest_notes(FALSE)
args <- commandArgs(trailingOnly = TRUE)
frame <- read.csv(args[1], na.strings = "")
formula <- as.formula(args[3])
fit <- switch(args[2],
  ols = function() feols(formula, frame, cluster = ~pair),
  poisson = function() fepois(formula, frame, cluster = ~pair),
  logit = function() feglm(formula, frame, family = "logit", cluster = ~pair)
)
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  seconds <- system.time(result <- fit())
  cat(seconds[["user.self"]] + seconds[["sys.self"]], format(coef(result)[[1]], digits = 15), "\n")
  flush(stdout())
}
