"""Diagnostics that are 1 where a fit is not to be trusted. Any estimator may report them."""

# What each means, as the end of a sentence about the fits.
FLAGS = {
    "weak_instruments": (
        "the instruments are weak (their conditional F is too low), so estimates may be biased and "
        "intervals too short"
    ),
    "weak_identification": (
        "the likelihood is nearly flat in an elasticity (its standard error is above 0.32), so "
        "intervals may be wrong"
    ),
    "on_boundary": (
        "the estimate lies on the boundary of its search, where standard errors do not hold"
    ),
    "doubtful_root": (
        "the root has an elasticity outside 0 to 1, or another root has a lower and plausible one "
        "for the free inputs, so its productivity may be their cost shock"
    ),
    "often_floored": (
        "in over a quarter of the rows a fitted slope, scale or imputation is held at a limit, so "
        "the series does not fit the data"
    ),
    "thin_overlap": (
        "over a tenth of the propensities at some cutoff are clipped, so the set may reject the "
        "truth; use score=overlap"
    ),
    "too_many_instruments": (
        "there are more instruments than firms, so the estimates lean to OLS and the J test has no "
        "power; fewer periods, collapse=true and last_lag each lower their number"
    ),
    "implausible_shares": (
        "the shares of revenue do not add up to between 0.05 and 1.5; output, and each wage times "
        "its input, must be in one currency"
    ),
    "index_without_instruments": (
        "there are too few firms to control for the mean instruments, which biases the estimates; "
        "a lower degree helps, unless it is 1 already"
    ),
}
