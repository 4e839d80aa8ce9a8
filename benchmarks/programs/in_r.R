# Rscript in_r.R FOLDER PROGRAM: impute FOLDER/holed.csv as FOLDER/task.json says. See exchange.py.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
program <- arguments[2]
task <- jsonlite::fromJSON("task.json")
holed <- read.csv("holed.csv")
kinds <- task$kinds
unordered <- kinds %in% c("binary", "categorical")
# The last line of output is what the table shows of a failure.
options(error = function() {
  cat(gsub("\\s+", " ", geterrmessage()), "\n")
  quit(status = 1)
})
iterations <- function(usual) if (is.null(task$iterations)) usual else task$iterations

as_factors <- function(table, ordinal) {
  table[unordered] <- lapply(table[unordered], factor)
  if (ordinal) table[kinds == "ordinal"] <- lapply(table[kinds == "ordinal"], ordered)
  table
}

run_mice <- function(method) {
  # Left to itself, mice does not impute the waves of an item that seldom changes.
  fit <- mice::mice(
    as_factors(holed, TRUE), m = 1, method = method, maxit = iterations(5), printFlag = FALSE,
    remove.collinear = FALSE
  )
  mice::complete(fit, 1)
}

run_jomo <- function() {
  table <- as_factors(holed, FALSE)
  incomplete <- colSums(is.na(table)) > 0
  covariates <- as.data.frame(model.matrix(~., table[!incomplete & kinds != "cluster"]))
  drawn <- jomo::jomo(
    Y = table[incomplete], X = covariates, clus = table$cluster, nburn = iterations(100), nimp = 1, output = 0
  )
  table[incomplete] <- drawn[drawn$Imputation == 1, names(table)[incomplete]]
  table
}

run_amelia <- function() {
  named <- function(chosen) if (any(chosen)) names(holed)[chosen]
  fit <- Amelia::amelia(
    holed, m = 1, p2s = 0, noms = named(unordered), ords = named(kinds == "ordinal"), empri = 0.005 * nrow(holed)
  )
  if (fit$code != 1) stop(fit$message)
  fit$imputations[[1]]
}

impute <- function(k) {
  set.seed(task$seed + k)
  switch(program,
    "mice" = run_mice(NULL), "mice-pmm" = run_mice("pmm"), "mice-cart" = run_mice("cart"),
    "jomo" = run_jomo(), "amelia" = run_amelia()
  )
}

package <- switch(program, jomo = "jomo", amelia = "Amelia", "mice")
invisible(loadNamespace(package))
writeLines(as.character(packageVersion(package)), "started")
began <- proc.time()
tables <- parallel::mclapply(seq_len(task$imputations), impute, mc.cores = task$cores)
seconds <- proc.time() - began
for (k in seq_along(tables)) {
  if (inherits(tables[[k]], "try-error")) stop(tables[[k]])
  write.csv(tables[[k]], sprintf("completed-%d.csv", k), row.names = FALSE, quote = FALSE, na = "")
}
writeLines(format(if (task$cores == 1) sum(seconds[1:2]) else seconds[["elapsed"]]), "seconds")
