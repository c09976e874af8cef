# Writes smooths.json, for tests/terms/test_mgcv_smooths.py: Rscript tests/from_r/smooths.R
suppressMessages(library(mgcv))

air <- transform(na.omit(airquality), y = log(Ozone), month = factor(Month))
chicks <- transform(
  as.data.frame(ChickWeight)[as.integer(as.character(ChickWeight$Chick)) %% 3 == 0, ],
  y = log(weight), Chick = factor(as.character(Chick)), early = factor(Diet %in% 1:2)
)
cycle <- transform(MASS::mcycle, y = accel)

# The same basis and penalties give the same numbers.
same <- list(
  air = c(
    "s(Wind, bs='tp')", "s(Temp, k=3)", "s(Wind, m=1)", "s(Temp, m=3, k=15)", "s(Wind, bs='cr')",
    "s(Temp, bs='cr', k=3)", "Temp + s(Temp, m=c(2, 0))", "s(Wind, fx=TRUE)",
    "s(Wind, k=4, fx=T) + s(Temp, bs='cr', k=5, fx=T)", "s(Wind, bs='tp', by=Temp)",
    "s(Wind, Temp)", "s(Wind, Temp, k=12, fx=TRUE)", "s(Wind, Temp, m=3, k=20)",
    "s(Wind, Temp, Day, k=40)", "month + s(Temp, by=month, bs='cr', k=4)",
    "s(Solar.R, bs='cp')", "month + s(Wind, bs='tp') + s(Wind, by=ordered(month), bs='tp', k=4)",
    "te(Wind, Temp, bs='cr')", "te(Wind, Temp, k=3)", "te(Wind, Temp, bs=c('tp', 'cr'), k=c(6, 4))",
    "te(Wind, Temp, k=3, fx=TRUE)", "te(Wind, Temp, bs='tp', m=1)",
    "te(Wind, Temp, Solar.R, k=c(4, 3, 3))", "ti(Wind) + ti(Temp) + ti(Wind, Temp)",
    "te(Wind, Temp, Solar.R, d=c(2, 1), k=c(10, 4))",
    "s(Wind, Temp) + ti(Solar.R) + ti(Wind, Temp, Solar.R, d=c(2, 1), k=c(10, 4))",
    "ti(Wind, Temp, by=Day, k=4)", "ti(Wind) + ti(Wind, Temp, mc=c(0, 1))",
    "ti(Wind) + ti(Temp) + ti(Solar.R) + ti(Wind, Temp, Solar.R, k=3)"
  ),
  chicks = c(
    "s(Time, bs='cr') + s(Chick, bs='re') + s(Time, Chick, bs='re')",
    "Time + s(Chick, bs='re') + s(Chick, by=Time, bs='re')", "Time + s(Diet, Chick, bs='re')",
    "Diet + s(Time, bs='tp') + s(Time, by=ordered(Diet), bs='tp', k=4)",
    "Time + s(Chick, by=early, bs='re')", "s(Time, bs='tp') + s(Time, Chick, bs='fs', m=1, k=5)",
    "early + s(Time, bs='tp') + s(Chick, Time, by=early, bs='fs', m=1, k=4)"
  )
)
# The knots or the penalty of a trend differ a little.
near <- list(
  air = c(
    "s(Wind, bs='ts') + s(Solar.R, bs='ts')", "s(Wind, bs='cs') + s(Solar.R, bs='cs')",
    "s(Wind, bs='ps', m=c(2, 1), k=10)", "s(Wind, bs='bs', m=c(3, 2))",
    "s(Wind, Temp, bs='ts')", "te(Wind, Temp, bs='cs')", "te(Solar.R, Temp, bs=c('cc', 'cr'))"
  ),
  chicks = c(
    "s(Time, bs='tp') + s(Time, Chick, bs='fs', xt=list(bs='cr'), k=5)",
    "s(Time, k=5, bs='tp') + s(Time, by=Chick, k=5, m=1) + s(Chick, bs='re')"
  ),
  cycle = c("s(times, bs='ad')", "s(times, bs='ad', k=20, m=3)")
)

lines <- character()
for (kind in c("same", "near")) for (name in names(get(kind))) for (terms in get(kind)[[name]]) {
  data <- get(name)
  control <- gam.control(newton = list(conv.tol = 1e-9))
  fit <- gam(as.formula(paste("y ~", terms)), data = data, method = "REML", control = control)
  rows <- round(seq(1, nrow(data), length.out = 8))
  found <- predict(fit, data[rows, ], se.fit = TRUE)
  figures <- list(
    data = name, kind = kind, rows = rows - 1, fitted = as.vector(found$fit),
    se = as.vector(found$se.fit), edf = sum(fit$edf), sigma = sqrt(fit$sig2)
  )
  text <- jsonlite::toJSON(figures, auto_unbox = TRUE, digits = I(7))
  lines <- c(lines, sprintf('"%s":%s', terms, text))
}
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "tests/from_r/smooths.json")
