# One-step difference GMM on a panel. Prints labour's coefficient: Rscript plm.R FILE
suppressMessages(library(plm))

fit <- pgmm(
  output ~ lag(output, 1) + lag(l, 0:1) + lag(k, 0:1) |
    lag(output, 3:99) + lag(l, 3:99) + lag(k, 3:99),
  data = read.csv(commandArgs(trailingOnly = TRUE)[1]), index = c("firm", "year"),
  effect = "twoways", model = "onestep"
)
cat(sprintf("%.6f", summary(fit, robust = TRUE)$coefficients[2, 1]))
