"""Diagnostics that are 1 where a fit is not to be trusted. Any estimator may report them."""

# What each means, as the end of a sentence about the fits.
FLAGS = {
    "weak_instruments": (
        "the instruments are weak (a conditional F below 10), so estimates may be biased and "
        "intervals too short"
    ),
    "too_many_instruments": (
        "there are more instruments than firms, so the estimates lean to OLS and the J test has no "
        "power; set collapse=true or last_lag, or use fewer periods"
    ),
    "implausible_shares": (
        "the shares of revenue do not add up to between 0.05 and 1.5; output, and each wage times "
        "its input, must be in one currency"
    ),
    "index_without_instruments": (
        "there are too few firms to control for the mean instruments, which biases the estimates; "
        "try a lower degree"
    ),
}
