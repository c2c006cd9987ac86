# One run of flexmix on the Electricity panel: Rscript flexmix_choices.R data.csv n_experts seed
# Prints the seconds that the fit took and its log-likelihood.
suppressMessages({library(flexmix); library(survival)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])

set.seed(as.integer(arguments[3]))
seconds <- system.time(
  fit <- flexmix(choice ~ pf + cl + loc + wk + tod + seas | id, data, k = as.integer(arguments[2]),
                 model = FLXMRcondlogit(strata = ~ chid), control = list(minprior = 0))
)[["elapsed"]]
cat(seconds, format(as.numeric(logLik(fit)), nsmall = 3), "\n")
