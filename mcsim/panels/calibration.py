"""`mcsim.calibrate`: a design whose truth is a fit on real data."""

import warnings
from collections import Counter

import numpy as np

from mcsim.designs import FittedPanel
from mcsim.engine.jax_settings import standard_numbers
from mcsim.model import DataError, Panel
from mcsim.model.real_data import advice_of
from mcsim.panels.results import FitResult

_LARGEST_PERSISTENCE = 0.99


def _regress(
    targets: np.ndarray, given: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients, a row a target with the constant first, and residuals."""
    x = np.concatenate([np.ones_like(given[:1]), given])
    coefficients = np.linalg.lstsq(x[:, used].T, targets[:, used].T)[0].T
    return coefficients, targets - np.tensordot(coefficients, x, axes=1)


def _root(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """A square root of the covariance, which may be singular."""
    spreads, vectors = np.linalg.eigh(np.atleast_2d(np.cov(values[:, used])))
    return vectors * np.sqrt(np.maximum(spreads, 0)) @ vectors.T


@standard_numbers()
def calibrate(result: FitResult, *, proxy_noise: float = 0.0) -> FittedPanel:
    """A design with the panel's firms and years, and the fit's elasticities as its truth.

    Persistence, variances and the inputs' response to productivity come from linear regressions
    on the fitted productivity. See `mcsim.designs.FittedPanel`, also for `proxy_noise`.
    """
    panel, omega = result.data, result._fitted_productivity
    if not isinstance(panel, Panel) or omega is None:
        raise DataError(
            "Calibration needs a successful panel fit with productivity, and "
            f"{type(result.estimator).__name__} gave none. Use op, lp or acf."
        )
    if not panel.state or not (panel.free or panel.proxy):
        raise DataError("Calibration needs a state input, and a free input or a proxy.")
    known = np.asarray(panel.mask) & np.isfinite(omega)
    choices = [np.asarray(x) for x in (panel.free | panel.proxy).values()]
    chosen = known  # leaving out zero investment everywhere would select on productivity
    if panel.investment is not None:
        chosen = known & (np.asarray(panel.investment) > 0)
        choices.append(np.log(np.where(chosen, panel.investment, 1.0)))
    pairs, chosen_pairs = (rows[:, 1:] & rows[:, :-1] for rows in (known, chosen))
    if chosen_pairs.sum() < 10 * (2 + len(panel.state)):
        raise DataError(f"Calibration needs more than {chosen_pairs.sum()} pairs of periods.")
    if not advice_of(result.estimator)._separates_noise:
        warnings.warn(
            f"{type(result.estimator).__name__} does not separate productivity from the noise in "
            "output, so the design understates its persistence. Prefer op, lp or acf.",
            stacklevel=2,
        )

    inputs = panel.free | panel.state
    effects = {name: result.estimate.get(name, 0.0) for name in [*inputs, *panel.controls]}
    explained = sum(effects[name] * x for name, x in (inputs | panel.controls).items())
    noise = panel.output - omega - explained
    intercept = omega[known].mean()
    dynamic = np.array([omega - intercept, *panel.state.values()])
    law, innovation = _regress(dynamic[:1, :, 1:], dynamic[:1, :, :-1], pairs)
    state_law, state_shock = _regress(dynamic[1:, :, 1:], dynamic[:, :, :-1], pairs)
    rules, error = _regress(np.array(choices), dynamic, chosen)
    carried = (error[:, :, 1:] * error[:, :, :-1])[:, chosen_pairs].mean(axis=1)
    carried /= error[:, chosen].var(axis=1) + 1e-300
    patterns = Counter("".join(row) for row in np.where(panel.mask, "1", "0").tolist())
    return FittedPanel._from_mapping(
        {
            "pattern": sorted(patterns.items()),
            **{role: list(getattr(panel, role)) for role in ("free", "state", "proxy")},
            "elasticities": [effects[name] for name in inputs],
            "intercept": intercept,
            "rho": np.clip(law[0, 1], -_LARGEST_PERSISTENCE, _LARGEST_PERSISTENCE),
            "sigma_xi": innovation[0][pairs].std(),
            "sigma_noise": np.asarray(noise)[known].std(),
            "initial_mean": dynamic[:, known].mean(axis=1),
            "initial_root": _root(dynamic, known),
            "state_law": state_law,
            "state_root": _root(state_shock, pairs),
            "choice_rules": rules,
            "choice_persistence": np.clip(carried, -_LARGEST_PERSISTENCE, _LARGEST_PERSISTENCE),
            "choice_root": _root(error, chosen),
            "investment": panel.investment is not None,
            "proxy_noise": proxy_noise,
        }
    )
