"""Say what a run reuses and what it computes, and why."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan
from mcsim.study.resume.earlier import EarlierSeries

DEPENDS_ON_ITS_NAME = "whose random numbers depend on its name"
_MOST_REASONS = 4


def account_of(
    plan: Plan,
    rows: RowStore,
    earlier: EarlierSeries,
    renewed: Mapping[str, str],
    left_out: Mapping[str, tuple[int, str]],
    folder: Path,
) -> str:
    """A line or two.

    Args:
        renewed: Why some estimators are computed again, by name.
        left_out: For each series, the number of stored replications that cannot serve, and why.
    """
    wanted, reasons = range(plan.options.replications), Counter[str]()
    names = {each.series.name for each in earlier.stored.values()}
    seeds = {(each.series.seed, each.series.stream == 0) for each in earlier.stored.values()}
    for key, fit in plan.fits.items():
        series, missing = plan.manifest.series[key], len(wanted) - rows.count(key, wanted)
        if not missing:
            continue
        if fit.name in renewed:
            reasons[f"for {fit.name!r}, {renewed[fit.name]}"] += missing
        elif rows.has(key) or key in earlier.stored or left_out.get(key, (0, ""))[0]:
            again, reason = left_out.get(key, (0, ""))
            reasons[reason] += (again := min(missing, again))
            reasons["for further replications"] += missing - again
        elif (series.seed, series.stream == 0) not in seeds:
            reasons["for other random numbers"] += missing
        else:
            reasons[_why_new(plan, key, earlier, fit.name in names)] += missing
    total, computed = len(plan.fits) * len(wanted), reasons.total()
    if not computed:
        return f"Reusing all {total:,} fits from {folder}."
    parts = [f"{count:,} {reason}" for reason, count in (+reasons).most_common()]
    listed = "; ".join(parts[:_MOST_REASONS] + (["and others"] if parts[_MOST_REASONS:] else []))
    at_most = " at most" if plan.options.until else ""
    reusing = f"Reusing {total - computed:,} of {total:,} fits from {folder}."
    return f"{reusing}\nComputing{at_most} {listed}."


def _why_new(plan: Plan, key: str, earlier: EarlierSeries, is_known: bool) -> str:
    new = plan.manifest.series[key]
    alike = list(earlier.on_a_like_design(new))
    namesakes = [each for each in alike if each.series.name == new.name]
    if not namesakes and any(earlier.has_same_fit(plan, key, each) for each in alike):
        return f"for {new.name!r}, {DEPENDS_ON_ITS_NAME}"
    if not is_known:
        return f"for the new estimator {new.name!r}"
    if not namesakes:
        return "for new cells or settings of the design"
    settings = [(each.series.estimator, each.series.scorer) for each in namesakes]
    if (new.estimator, new.scorer) not in settings:
        return f"for new settings of {new.name!r}{' or of the scorer' if new.scorer else ''}"
    old = namesakes[settings.index((new.estimator, new.scorer))]
    if all(each.series.design != new.design for each in namesakes):
        return "for new cells or settings of the design"
    if old.series.fit_source == new.fit_source and old.series.design_source != new.design_source:
        return "since the design has changed"
    if earlier.has_same_fit(plan, key, old):
        return "since the design has changed, or what it uses"
    if earlier.is_upgraded(old):
        return f"since the code of {new.name!r} or a version has changed"
    return f"since the code of {new.name!r} has changed, or a value that it uses"
