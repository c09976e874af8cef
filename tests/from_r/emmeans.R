# Writes emmeans.json, for tests/published/test_emmeans.py: Rscript tests/from_r/emmeans.R
suppressMessages({library(emmeans); library(lme4); library(mgcv)})

# The estimate's name differs from table to table, but it always stands before SE.
numbers <- function(grid) {
  table <- summary(grid)
  place <- which(names(table) == "SE")
  listed <- function(values) paste(format(values, digits = 10, trim = TRUE), collapse = ", ")
  sprintf('{"estimate": [%s], "se": [%s]}', listed(table[[place - 1]]), listed(table[[place]]))
}
against <- function(grid) contrast(grid, "trt.vs.ctrl")

cars <- lm(mpg ~ factor(cyl) * wt + hp, mtcars)
weights <- list(wt = c(2.5, 3.5))

bacteria <- transform(MASS::bacteria, y = y == "y")
control <- glmerControl("bobyqa", tolPwrss = 1e-12)
swabs <- glmer(y ~ trt * week + (1 | ID), bacteria, binomial, control = control)
weeks <- emmeans(swabs, ~ trt | week, at = list(week = c(2, 8)), type = "response")

milk <- transform(as.data.frame(nlme::Milk), Cow = factor(as.character(Cow)))
protein <- gam(
  protein ~ Diet + s(Time, by = Diet, bs = "cr", k = 8) + s(Cow, bs = "re"),
  data = milk, method = "REML"
)
times <- list(Time = c(2, 9.5, 17))
curves <- emmeans(protein, ~ Diet | Time, at = times, nesting = NULL)

tables <- list(
  "gaussian predictions" = emmeans(cars, ~ cyl | wt, at = weights),
  "gaussian held" = emmeans(cars, ~ cyl),
  "gaussian comparisons" = against(emmeans(cars, ~ cyl | wt, at = weights)),
  "gaussian sequential" = contrast(emmeans(cars, ~ cyl), "consec"),
  "gaussian slopes" = emtrends(cars, ~ cyl, "wt"),
  "logistic predictions" = weeks,
  "logistic link" = update(weeks, type = "link"),
  "logistic odds ratios" = against(weeks),
  "logistic differences" = against(regrid(weeks)),
  "logistic ratios" = update(against(regrid(weeks, "log")), type = "response"),
  "logistic slopes" = emtrends(swabs, ~ trt, "week", regrid = "response", delta.var = 1e-5),
  "additive predictions" = curves,
  "additive comparisons" = against(curves),
  "additive slopes" = emtrends(
    protein, ~ Diet | Time, "Time", at = times, nesting = NULL, delta.var = 1e-5
  )
)
lines <- sprintf('  "%s": %s', names(tables), sapply(tables, numbers))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/from_r/emmeans.json")
