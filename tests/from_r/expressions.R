# Writes expressions.json, for tests/formula/test_r_functions.py: Rscript tests/from_r/expressions.R
library(splines)
dummy <- lme4::dummy

cars <- with(mtcars, data.frame(
  mpg, wt, hp, qsec, cyl, carb,
  shift = c("auto", "manual")[am + 1],
  gears = factor(c("three", "four", "five")[gear - 2], c("three", "four", "five"))
))
# Between the fitted values, and at last beyond them.
new <- transform(cars[c(1, 5, 20, 30), ], wt = wt + c(0.1, -0.2, 0.05, 3), qsec = qsec - 0.3)

terms <- c(
  ".", ". - hp - gears", "(. - cyl - carb - gears - qsec)^2", "log(hp) + . - hp",
  "sin(2*pi*wt) + cos(pi*wt/3)",
  "ns(wt, 4)", "splines::ns(wt, df = 1)", "0 + ns(wt, df = 4, intercept = TRUE)",
  "ns(wt, knots = c(3, 2.5), Boundary.knots = c(2, 5))", "ns(wt, 3, Bound = c(2, 4))",
  "ns(log(wt), knots = quantile(log(wt), c(.33, .66)))", "ns(wt, 2L) * shift",
  "bs(wt)", "bs(wt, df = 6)", "bs(wt, knots = 2:4, degree = 1)", "bs(wt, 4, degree = 2)",
  "bs(wt, df = 5, intercept = T) - 1", "bs(wt, knots = seq(2, 4, by = 1), Boundary.knots = c(0, 7))",
  "poly(wt, 3, raw = TRUE)", "poly(wt, degree = 2, raw = T):shift", "poly(wt, degree = 2)",
  "scale(wt, scale = FALSE)", "scale(wt, center = FALSE)", "scale(wt, center = 3, scale = 2)",
  "scale(wt, center = 3)", "scale(wt, scale = 2 * sd(wt))",
  "I(wt - mean(wt)) * I(hp / sd(hp))", "I(wt > median(wt)) + I((hp - min(hp)) / max(hp))",
  "log(wt, 2) + log(hp, base = 10) + log(qsec, exp(2))",
  "asin(sqrt(wt / 6)) + qlogis(hp / 400) + ceiling(qsec)", "round(wt) + round(qsec, 1)",
  "I(hp %% 7) + I(2 * hp %/% 30) + I((2 * hp) %/% 30) + I(-hp %% 9)",
  "relevel(gears, ref = 'five')", "relevel(factor(cyl), '8') * wt", "relevel(as.factor(cyl), 2)",
  "ordered(cyl)", "as.ordered(carb) + wt", "ordered(gears) * wt", "0 + ordered(cyl)",
  "ordered(cyl, levels = c(8, 4, 6))", "factor(cyl, ordered = TRUE) + shift",
  "C(gears, contr.sum) * wt", "C(factor(carb), helmert)",
  "factor(cyl, levels = c(8, 6, 4))", "factor(cyl, labels = c('few', 'some', 'many'))",
  "factor(carb, c(1:4, 6, 8), c('a', 'b', 'c', 'c', 'c', 'c'))", "as.character(cyl)",
  "dummy(shift, 'manual')", "dummy(gears)", "dummy(gears, c('five', 'three')):wt",
  "ifelse(wt > 3, wt - 3, 0)", "ifelse(hp > 100, log(hp - 100), -1)",
  "ifelse(wt > 3, 'heavy', ifelse(hp > 90, 'fast', 'slow'))", "ifelse(cyl == 4, 'small', shift)",
  "ifelse(wt > 3, T, F)", "factor(ifelse(shift == 'auto', 1, 2))",
  "cut(hp, 3)", "cut(hp, c(0, 110, 175, 1000))", "cut(hp, c(0, 110, 175, Inf), right = FALSE)",
  "cut(qsec, quantile(qsec), include.lowest = TRUE, dig.lab = 4)", "cut(hp, 4, labels = FALSE)",
  "cut(hp, c(-Inf, 123, Inf), c('low', 'high'))", "cut(hp, 3, ordered_result = TRUE)",
  "interaction(shift, cyl)", "interaction(shift, cyl, sep = '_', lex.order = TRUE)",
  "interaction(shift, gears, drop = TRUE)",
  "as.numeric(gears)", "as.numeric(factor(carb))", "as.numeric(as.character(factor(carb)))",
  "as.numeric(wt > 3) + as.integer(qsec)", "as.numeric(relevel(gears, 'five'))",
  "I(cyl %in% c(4, 8))", "I(!gears %in% c('three', 'five') & wt > 2)", "I(wt * carb %in% 1:2)",
  "shift + wt %in% shift", "shift + (wt + hp) %in% shift", "gears * hp %in% wt"
)

figures <- function(own) {
  fit <- suppressWarnings(lm(as.formula(paste("mpg ~", own)), cars))
  rows <- new
  # R computes summaries and intervals again from new rows, and so gives wrong predictions.
  if (grepl("^I\\(wt [->]|cut\\(hp, [0-9]|cut\\(qsec|as.numeric\\(factor|labels = c\\('few", own)) {
    rows <- NULL
  }
  list(
    coefficients = as.list(coef(fit)),
    predictions = if (is.null(rows)) NA else unname(suppressWarnings(predict(fit, rows)))
  )
}
found <- sapply(terms, figures, simplify = FALSE)
lines <- vapply(terms, function(own) {
  sub("^\\{(.*)\\}$", "\\1", jsonlite::toJSON(found[own], auto_unbox = TRUE, digits = I(11)))
}, "")
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/from_r/expressions.json")
