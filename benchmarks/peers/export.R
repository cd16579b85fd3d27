# Writes one of bayesm's data sets as a CSV. Arguments: its name, the output.
suppressMessages(library(bayesm))
arguments <- commandArgs(trailingOnly = TRUE)

if (arguments[1] == "camera") {
  data(camera)
  table <- do.call(rbind, lapply(seq_along(camera), function(person) {
    chosen <- camera[[person]]$y
    task <- rep(seq_along(chosen), each = 5)
    data.frame(person, task, alternative = 1:5, choice = as.integer(chosen[task] == 1:5),
               camera[[person]]$X, row.names = NULL)
  }))
} else {
  data(Scotch)
  table <- Scotch
}
write.csv(table, arguments[2], row.names = FALSE)
