"""Print the coefficients of mcsim/engine/compiled/cpu/erf_inv_coefficients.py. Needs mpmath.

With w = -log(1 - x^2), erf_inv(x) / x = sqrt(pi) / 2 + w h, where h is smooth in 1 / (w + 16). This
interpolates h at Chebyshev points of that variable, for all w that a float64 below 1 can give.
"""

import mpmath

mpmath.mp.dps = 50
SHIFT, LARGEST_W, TERMS = 16, 37, 35


def h(t):
    high, low = mpmath.mpf(1) / SHIFT, mpmath.mpf(1) / (SHIFT + LARGEST_W)
    w = max(2 / (high + low + t * (high - low)) - SHIFT, mpmath.mpf("1e-20"))
    x = mpmath.sqrt(-mpmath.expm1(-w))
    return (mpmath.erfinv(x) / x - mpmath.sqrt(mpmath.pi) / 2) / w


for coefficient in mpmath.chebyfit(h, [-1, 1], TERMS, asc=True):
    print(f"    {float(coefficient)!r},")
