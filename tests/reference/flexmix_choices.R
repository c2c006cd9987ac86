# Makes flexmix_choices.csv and flexmix_choices_fit.csv beside it: Rscript flexmix_choices.R
# A simulated panel with unequal choice sets, and flexmix's mixture of conditional logits on it.
suppressMessages({library(flexmix); library(survival)})
set.seed(1)

people <- 100
trips <- 5
sizes <- sample(2:4, people * trips, replace = TRUE)
data <- data.frame(trip = rep(seq_along(sizes), sizes))
data$id <- (data$trip - 1) %/% trips + 1
age <- round(rnorm(people), 2)
expert <- (1 + (runif(people) < plogis(-0.5 + age)))[data$id]
data$age <- age[data$id]
data$price <- round(runif(nrow(data), 1, 5), 2)
data$time <- round(rnorm(nrow(data)), 2)
utility <- c(-0.3, -1.5)[expert] * data$price + c(-1.5, 0.5)[expert] * data$time
utility <- utility - log(-log(runif(nrow(data))))
data$chosen <- as.integer(utility == ave(utility, data$trip, FUN = max))

fit <- flexmix(chosen ~ price + time | id, data, cluster = expert,
               model = FLXMRcondlogit(strata = ~ trip), concomitant = FLXPmultinom(~ age),
               control = list(minprior = 0, tolerance = 1e-13, iter.max = 5000))

values <- c(logLik(fit), parameters(fit, which = "concomitant")[, 2], parameters(fit))
names <- c("llf", "gate2.Intercept", "gate2.age",
           paste0("expert", c(1, 1, 2, 2), c(".price", ".time")))
data$posterior1 <- round(posterior(fit)[, 1], 6)
write.csv(data, "flexmix_choices.csv", row.names = FALSE, quote = FALSE)
write.csv(data.frame(name = names, value = signif(values, 10)), "flexmix_choices_fit.csv",
          row.names = FALSE, quote = FALSE)
