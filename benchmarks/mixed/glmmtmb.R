# Rscript glmmtmb.R DATA.csv "ARGUMENTS" PARAMETER
# Prints the processor seconds for the fit with one profile interval, and for the fit with all of them.
suppressMessages(library(glmmTMB))
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
seconds <- function(work) sum(system.time(work)[1:2])
profiled <- function(which) try(suppressWarnings(confint(profile(fit, parm = which))), silent = TRUE)

fitting <- seconds(fit <- eval(parse(text = sprintf("glmmTMB(%s, data = data)", given[2]))))
names <- names(fit$fit$par)
wanted <- if (startsWith(given[3], "theta")) {
  which(names == "theta")[as.integer(substring(given[3], 6))]
} else {
  match(given[3], names(fixef(fit)$cond))
}
each <- sapply(seq_along(names), function(i) seconds(profiled(i)))
cat(fitting + each[wanted], fitting + sum(each), "\n")
