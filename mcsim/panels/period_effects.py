"""What is common to all firms in a period. It is part of their productivity."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import stats

from mcsim.engine.single import SingleFit
from mcsim.model import Panel

_SIGNIFICANCE = 0.001
_LEAST_SHARE_OF_VARIANCE = 0.02


def with_period_effects(
    single: SingleFit, panel: Panel, dummies: Sequence[str], is_built_in: bool
) -> dict[str, np.ndarray]:
    """`productivity` with the effects of the period dummies, and `period_effect` from the first.

    A built-in estimator that reports their coefficients has taken them out of productivity. One
    that does not has left them in, and the other controls' effects too.
    """
    productivity = single.fitted.get("productivity")
    if productivity is None or productivity.shape != panel.output.shape:
        return {}
    if "period_effect" in single.fitted:
        return {}
    estimate, by_period = single.named("estimate"), _dummies_of_periods(panel)
    controls = [np.asarray(x) for name, x in panel.controls.items() if name not in dummies]
    known = np.asarray(panel.mask) & np.isfinite(productivity)
    root = (
        np.ones(known.sum()) if panel.weights is None else np.sqrt(np.asarray(panel.weights)[known])
    )
    x = np.array([np.ones(known.shape), *by_period, *controls])[:, known]
    slopes = np.linalg.lstsq((x * root).T, productivity[known] * root)[0][1:]
    left_in, of_others = np.split(slopes, [len(by_period)])
    if not dummies or any(f"beta_{name}" not in estimate for name in dummies):
        if is_built_in:
            productivity = productivity - sum(
                b * x for b, x in zip(of_others, controls, strict=True)
            )
        return {"productivity": productivity, "period_effect": np.tensordot(left_in, by_period, 1)}
    reported = np.array([estimate[f"beta_{name}"] for name in dummies])
    effect = np.tensordot(reported, by_period, 1)
    # Of another estimator, only its productivity can tell whether they are in it.
    if is_built_in or np.linalg.norm(left_in) < np.linalg.norm(left_in - reported):
        productivity = productivity + effect
    return {"productivity": productivity, "period_effect": effect}


def differing_periods(panel: Panel, proxies: Mapping[str, np.ndarray]) -> Iterator[str]:
    """A warning if periods differ in a way that the first stage of a proxy estimator misses."""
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
    if stats.chi2.sf(statistic, len(effects)) < _SIGNIFICANCE:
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
