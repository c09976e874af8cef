# Seconds for R's REML fits. Usage: Rscript likelihoods.R cd4.csv
suppressMessages({library(mgcv); library(lme4)})
seconds <- function(name, fit, times = 3) {
  cat(name, median(replicate(times, system.time(fit())[["elapsed"]])), "\n")
}
cd4 <- transform(read.csv(commandArgs(TRUE)[1]), person = factor(person))
curves <- sqrt(cd4) ~ drugs + partners + s(time, bs = "ps", k = 20) +
  s(age, bs = "ps", k = 20) + s(cesd, bs = "ps", k = 20)
seconds("gamm", function() gamm(curves, random = list(person = ~1), data = cd4, method = "REML"))
if (requireNamespace("gamm4", quietly = TRUE)) {
  seconds("gamm4", function() gamm4::gamm4(curves, random = ~ (1 | person), data = cd4))
}
seconds("bam", function() bam(update(curves, . ~ . + s(person, bs = "re")), data = cd4, discrete = TRUE))
seconds("lmer", function() lmer(y ~ service + (1 | s) + (1 | d), InstEval), 1)
