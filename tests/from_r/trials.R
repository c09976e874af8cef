# Writes trials.json, for tests/published/test_trials.py. Run that file first, as a script, to write
# the tables that this reads:
#   python -m tests.published.test_trials FOLDER && Rscript tests/from_r/trials.R FOLDER
suppressMessages({library(lmerTest); library(pbkrtest); library(mmrm); library(emmeans)})
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
columns <- function(table, ...) lapply(list(...), function(name) as.numeric(table[[name]]))

least_squares <- function(fit, factor, by, ...) {
  grid <- emmeans(fit, factor, by = by, ...)
  differences <- summary(contrast(grid, "trt.vs.ctrl"), adjust = "none")
  list(
    means = columns(summary(grid), estimate = "emmean", se = "SE", lower = "lower.CL"),
    differences = columns(differences, estimate = "estimate", se = "SE", df = "df", p = "p.value")
  )
}

by_lmer <- function(formula, data, factor, by) {
  fit <- lmer(formula, data, control = lmerControl(optimizer = "bobyqa"))
  lapply(c(satterthwaite = "Satterthwaite", kenward_roger = "Kenward-Roger"), function(ddf) {
    tests <- lapply(c(`1` = 1, `2` = 2, `3` = 3), function(type) {
      table <- anova(fit, type = type, ddf = ddf)
      c(list(term = rownames(table)), columns(table, statistic = "F value", df = "NumDF",
        df_denominator = "DenDF", p = "Pr(>F)"))
    })
    table <- as.data.frame(coef(summary(fit, ddf = ddf)))
    c(list(
      aic = AIC(fit), bic = BIC(fit), anova = tests,
      coef = columns(table, se = "Std. Error", df = "df", p = "Pr(>|t|)")
    ), least_squares(fit, factor, by, lmer.df = tolower(ddf)))
  })
}

by_mmrm <- function(formula, data, factor, by) {
  methods <- list(
    satterthwaite = list(method = "Satterthwaite"),
    kenward_roger = list(method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  )
  lapply(methods, function(options) {
    fit <- do.call(mmrm, c(list(formula, data, optimizer = "nlminb"), options))
    tests <- lapply(c(`2` = "II", `3` = "III"), function(type) {
      table <- car::Anova(fit, type = type)
      c(list(term = rownames(table)), columns(table, statistic = 3, df = 1, df_denominator = 2, p = 4))
    })
    table <- as.data.frame(coef(summary(fit)))
    c(list(
      loglik = as.numeric(logLik(fit)), covariance = as.numeric(VarCorr(fit)), anova = tests,
      coef = columns(table, se = "Std. Error", df = "df", p = "Pr(>|t|)")
    ), least_squares(fit, factor, by))
  })
}

blues <- transform(read("blues"), id = factor(id))
oats <- read("oats")
growth <- read("growth")
results <- list(
  blues = by_lmer(bdi ~ pre + drug + treatment * visit + (1 | id), blues, "treatment", "visit"),
  oats = by_lmer(yield ~ Variety * dose + (1 | Block / Variety), oats, "Variety", NULL),
  growth = by_lmer(distance ~ Sex * age + (age | Subject), growth, "Sex", NULL),
  teeth = by_mmrm(distance ~ Sex * visit + us(visit | Subject), growth, "Sex", "visit")
)
for (kind in c("us", "cs", "csh", "toep", "toeph", "ar1", "ar1h")) {
  formula <- sprintf("bdi ~ pre + drug + treatment * visit + %s(visit | id)", kind)
  results[[kind]] <- by_mmrm(as.formula(formula), blues, "treatment", "visit")
}

# Rubin's rules, on tables that mice has imputed.
imputed <- mice::mice(mice::nhanes, m = 5, seed = 1, printFlag = FALSE)
fits <- with(imputed, lm(chl ~ age + bmi))
pooled <- cbind(summary(mice::pool(fits)), fmi = mice::pool(fits)$pooled$fmi)
results$mice <- list(
  fits = lapply(fits$analyses, function(fit) {
    columns(as.data.frame(coef(summary(fit))), estimate = 1, se = 2)
  }),
  pooled = columns(pooled, estimate = "estimate", se = "std.error", missing_information = "fmi",
    df = "df", p = "p.value")
)
writeLines(jsonlite::toJSON(results, digits = I(7), auto_unbox = TRUE), "tests/from_r/trials.json")
