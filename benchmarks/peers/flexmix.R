# Arguments: the long table, a file for the best log-likelihood, the number of starts, a seed.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(flexmix))
long <- read.csv(arguments[1])
first <- long[long$format == "EDLP", ]
terms <- c("cost", "distance", "loyalty")
first[terms] <- first[terms] - long[long$format == "HiLo", terms]
set.seed(as.integer(arguments[4]))
best <- stepFlexmix(
  cbind(choice, 1 - choice) ~ cost + distance + loyalty | household,
  data = first, k = 3, model = FLXMRglm(family = "binomial"),
  nrep = as.integer(arguments[3]), verbose = FALSE
)
writeLines(format(best@logLik, digits = 12), arguments[2])
