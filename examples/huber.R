# Huber's M-estimator of a slope, from the package MASS.

huber <- function(data, k = 1.345) {
  fit <- MASS::rlm(y ~ x, data, k = k, maxit = 200, acc = 1e-10)
  slope <- summary(fit)$coefficients["x", ]
  list(estimate = c(slope = slope[[1]]), std_error = slope[[2]], converged = fit$converged)
}
