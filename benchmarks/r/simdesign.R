# Two of the everyday studies in SimDesign. Prints the seconds of one: Rscript simdesign.R STUDY COUNT
suppressMessages(library(SimDesign))

studies <- list(
  "HC3 t test" = list(
    generate = function(condition, fixed_objects) {
      x <- matrix(rnorm(500), 100)
      error <- x[, 1] * abs(x[, 2])
      x[, 1] <- 1
      list(x = x, y = rowSums(x) + error)
    },
    analyse = function(condition, dat, fixed_objects) {
      inverse <- solve(crossprod(dat$x))
      b <- inverse %*% crossprod(dat$x, dat$y)
      leverage <- rowSums((dat$x %*% inverse) * dat$x)
      scores <- (dat$x %*% inverse[, 2]) * (dat$y - dat$x %*% b) / (1 - leverage)
      c(statistic = (b[2] - 1) / sqrt(sum(scores^2)))
    }
  ),
  "Dickey-Fuller" = list(
    generate = function(condition, fixed_objects) cumsum(rnorm(251)),
    analyse = function(condition, dat, fixed_objects) {
      lag <- dat[-251] - mean(dat[-251])
      change <- diff(dat) - mean(diff(dat))
      b <- sum(lag * change) / sum(lag^2)
      c(statistic = b / sqrt(sum((change - b * lag)^2) / 248 / sum(lag^2)))
    }
  )
)

arguments <- commandArgs(trailingOnly = TRUE)
study <- studies[[arguments[1]]]
seconds <- system.time(runSimulation(
  createDesign(cell = 1), as.integer(arguments[2]), study$generate, study$analyse,
  function(condition, results, fixed_objects) c(mean = mean(unlist(results))),
  verbose = FALSE, progress = FALSE, save = FALSE
))
cat(seconds[["elapsed"]])
