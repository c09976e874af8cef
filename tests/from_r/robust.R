# Writes robust.json: Rscript robust.R > robust.json
library(mgcv)
library(survival)
numbers <- function(x) paste0("[", paste(signif(x, 7), collapse = ", "), "]")
entry <- function(name, x) sprintf('  "%s": %s', name, numbers(x))
spanning <- function(x, k) min(x) + diff(range(x)) / (k - 3) * (-3:k)
with_sp <- function(formula, data, name, family) {
  knots <- setNames(list(spanning(data[[name]], 10)), name)
  fit <- gam(formula, family, data, knots = knots)
  c(sum(fit$edf) - 1, fitted(fit)[c(1, 10, 25)])
}
weibull <- survreg(Surv(time, status - 1) ~ age + sex, subset(lung, !is.na(inst)), cluster = inst)
cat("{", paste(
  entry("mcycle", with_sp(accel ~ s(times, bs = "ps", k = 10, sp = 3), MASS::mcycle, "times", gaussian)),
  entry("quakes", with_sp(stations ~ s(mag, bs = "ps", k = 10, m = c(2, 1), sp = 500), quakes, "mag", poisson)),
  entry("weibull", sqrt(diag(vcov(weibull)))),
  sep = ",\n"), "}", sep = "\n")
