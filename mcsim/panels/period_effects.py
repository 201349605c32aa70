"""What is common to all firms in a period. It is part of their productivity."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from mcsim.engine.single import SingleFit
from mcsim.model import AnyEstimator, Panel
from mcsim.model.real_data import advice_of

_SIGNIFICANCE = 0.001
_LEAST_SHARE_OF_VARIANCE = 0.02


def with_period_effects(
    method: AnyEstimator, single: SingleFit, panel: Panel
) -> dict[str, np.ndarray]:
    """`productivity` with the effects of the controls that all firms share, and `period_effect`.

    Those are period dummies, a trend and the like. An estimator that reports their coefficients
    may have taken them out of productivity, and then they are put back.
    """
    productivity, seen = single.fitted.get("productivity"), np.asarray(panel.mask)
    if productivity is None or productivity.shape != seen.shape or "period_effect" in single.fitted:
        return {}
    by_period = {
        name: np.ma.masked_array(np.asarray(x), ~seen) for name, x in panel.controls.items()
    }
    common = {
        name: x.max(axis=0).filled(0) for name, x in by_period.items() if not x.ptp(axis=0).any()
    }
    has_own_effects = advice_of(method)._periods == "effects"
    if not (common or has_own_effects):
        return {}
    others = [np.asarray(x) for name, x in panel.controls.items() if name not in common]
    left_in, of_others = _effects_on(productivity, panel, others)
    estimate, nets_out = single.named("estimate"), advice_of(method)._nets_out_controls
    if has_own_effects or any(f"beta_{name}" not in estimate for name in common):
        return {"productivity": productivity - nets_out * of_others, "period_effect": left_in}
    level = np.ones(seen.shape) * sum(estimate[f"beta_{name}"] * x for name, x in common.items())
    effect = level - level[:, :1]
    # Unless the estimator says so, only its productivity can tell whether it is net of them.
    if nets_out or np.linalg.norm(left_in[seen]) < np.linalg.norm((left_in - effect)[seen]):
        # A trend in years is far from zero, which the constant offsets only if it is in there.
        productivity = min(
            productivity + level, productivity + effect, key=lambda x: abs(np.nanmean(x[seen]))
        )
    return {"productivity": productivity, "period_effect": effect}


def _effects_on(values: np.ndarray, panel: Panel, others: list[np.ndarray]) -> tuple[Any, Any]:
    """The parts of the period dummies and of other variables, in a regression on both."""
    dummies, known = _dummies_of_periods(panel), np.asarray(panel.mask) & np.isfinite(values)
    root = 1 if panel.weights is None else np.sqrt(np.asarray(panel.weights)[known])
    x = np.array([np.ones(known.shape), *dummies, *others])
    slopes, end = np.linalg.lstsq((x[:, known] * root).T, values[known] * root)[0], 1 + len(dummies)
    return np.tensordot(slopes[1:end], x[1:end], 1), np.tensordot(slopes[end:], x[end:], 1)


def differing_periods(panel: Panel, proxies: Mapping[str, np.ndarray]) -> Iterator[str]:
    """A warning if periods differ in a way that the first stage of a proxy estimator misses."""
    if not proxies:
        return
    known = np.asarray(panel.mask) & np.isfinite(np.array([*proxies.values()])).all(axis=0)
    given = np.array([np.asarray(x)[known] for x in {**panel.state, **proxies}.values()])
    given -= given.mean(axis=1, keepdims=True)
    products = [a * b for at, a in enumerate(given) for b in given[: at + 1]]
    linear = [np.asarray(x)[known] for x in (panel.free | panel.controls).values()]
    x = np.column_stack([np.ones(known.sum()), *linear, *given, *products])
    targets = np.column_stack(
        [np.asarray(panel.output)[known], _dummies_of_periods(panel)[:, known].T]
    )
    left = targets - x @ np.linalg.lstsq(x, targets)[0]
    y, dummies = left[:, 0], left[:, 1:]
    # Directions that the controls hold already, as dummies of the user's own do, are left out.
    vectors, sizes, _ = np.linalg.svd(dummies, full_matrices=False)
    basis = vectors[:, sizes > 1e-6]
    effects, firm = basis.T @ y, np.nonzero(known)[0]
    if not len(effects) or effects @ effects < _LEAST_SHARE_OF_VARIANCE * (y @ y):
        return
    scores = np.zeros((len(known), len(effects)))
    np.add.at(scores, firm, basis * y[:, None])
    statistic = effects @ np.linalg.pinv(scores.T @ scores) @ effects
    if special.chdtrc(len(effects), statistic) < _SIGNIFICANCE:
        yield (
            f"The periods differ: at given inputs and {', '.join(proxies)}, they explain "
            f"{effects @ effects / (y @ y):.0%} of what is left of output, as when data are not "
            "deflated. That biases the elasticities. Set --period-dummies."
        )


def _dummies_of_periods(panel: Panel) -> np.ndarray:
    """For each period that has rows, but the first."""
    firms, periods = panel.output.shape
    later = np.flatnonzero(np.asarray(panel.mask).any(axis=0))[1:]
    return np.broadcast_to(np.eye(periods)[later, None, :], (len(later), firms, periods))
