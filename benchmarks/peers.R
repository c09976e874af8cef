# One timed fit by an R package. Usage: Rscript peers.R PEER FORMULA FAMILY FOLDER
# The folder holds data.csv, and edges.csv for a map. The result goes to result.json in it.
arguments <- commandArgs(TRUE)
peer <- arguments[1]; text <- arguments[2]; family <- arguments[3]; folder <- arguments[4]
data <- read.csv(file.path(folder, "data.csv"))
factors <- unlist(lapply(lme4::findbars(as.formula(text)), function(bar) all.vars(bar[[3]])))
for (name in factors) data[[name]] <- factor(data[[name]])
usual <- switch(family, bernoulli = binomial(), poisson = poisson(), gaussian = gaussian())
unpenalised <- as.formula(gsub("\\bs\\((\\w+)\\)", "splines::bs(\\1, df = 8)", text))
deviations <- function(covariances) I(unname(sqrt(unlist(covariances))))

fitters <- list(
  lmer = function() list(deviations = deviations(lme4::VarCorr(lme4::lmer(unpenalised, data)))),
  glmmTMB = function() {
    fit <- glmmTMB::glmmTMB(unpenalised, data, if (family == "negbinomial") "nbinom2" else usual)
    list(deviations = deviations(glmmTMB::VarCorr(fit)$cond))
  },
  clmm = function() {
    fit <- ordinal::clmm(unpenalised, transform(data, y = factor(y)), Hess = FALSE)
    list(deviations = deviations(ordinal::VarCorr(fit)))
  },
  coxph = function() {
    text <- sub("\\(1 \\| (\\w+)\\)", "frailty(\\1, distribution = 'gaussian')", deparse1(unpenalised))
    list(deviations = deviations(coxph(as.formula(text), data)$history[[1]]$theta))
  },
  mmrm = function() {
    fit <- mmrm(as.formula(text), transform(data, visit = factor(visit), arm = factor(arm)))
    list(loglik = as.numeric(logLik(fit)))
  },
  bam = function() {
    edges <- as.matrix(read.csv(file.path(folder, "edges.csv"))) + 1
    nb <- setNames(split(c(edges[, 2], edges[, 1]), c(edges)), levels(data$region))
    text <- sub("mrf(region)", "s(region, bs = 'mrf', xt = list(nb = nb))", text, fixed = TRUE)
    text <- sub("(1 | region)", "s(own, bs = 're')", text, fixed = TRUE)
    mgcv::bam(as.formula(text), usual, transform(data, own = region), discrete = TRUE, nthreads = 2)
    list()
  },
  brms = function() {
    # Debian's BH package holds no headers of its own.
    if (!nzchar(system.file("include", package = "BH"))) rstan::rstan_options(boost_lib = "/usr/include")
    fit <- brms::brm(as.formula(text), data, family, chains = 4, cores = 2, seed = 1, refresh = 0)
    list(fit = fit)
  }
)
package <- c(lmer = "lme4", glmmTMB = "glmmTMB", clmm = "ordinal", bam = "mgcv", brms = "brms",
             coxph = "survival", mmrm = "mmrm")
suppressMessages(library(package[[peer]], character.only = TRUE))
if (peer == "mmrm") invisible(fitters$mmrm())  # its first fit loads more
seconds <- system.time(result <- fitters[[peer]]())[["elapsed"]]

if (peer == "brms") {
  draws <- as_draws_array(result$fit, variable = "^(b|bs|s|sd|sds)_|^sigma", regex = TRUE)
  checks <- posterior::summarise_draws(draws, "ess_bulk", "rhat")
  result <- list(
    first = seconds, ess = min(as.numeric(checks$ess_bulk)), r_hat = max(as.numeric(checks$rhat)),
    divergences = rstan::get_num_divergent(result$fit$fit)
  )
}
result$seconds <- seconds
jsonlite::write_json(result, file.path(folder, "result.json"), auto_unbox = TRUE, digits = NA)
