"""How a study stands to the one that a folder holds, as far as their manifests tell."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from mcsim.model.settings.description import simplified
from mcsim.store.manifest import Manifest, Series


@dataclass
class Match:
    """What becomes of each stored series.

    Attributes:
        upgraded: Whether other versions wrote the folder, so that its hashes of code say little.
        kept: The stored key of each series that can go on, by its key in the new study.
        replaced: The stored keys of the series that are to be computed again.
        changed: What has changed in each estimator whose settings are the same, by its name.
        difference: Any other reason why the new study would mix or lose results.
    """

    upgraded: bool = False
    kept: dict[str, str] = field(default_factory=dict)
    replaced: list[str] = field(default_factory=list)
    changed: dict[str, str] = field(default_factory=dict)
    difference: str | None = None


def match(
    stored: Manifest, new: Manifest, keys: Iterable[str], recompute: Collection[str] = ()
) -> Match:
    """Find these series of the stored study in the new one."""
    result = Match(stored.versions != new.versions or stored.format_version != new.format_version)
    by_settings = defaultdict(list)
    for key, series in new.series.items():
        by_settings[series.settings].append(key)
    samples = {series.settings[:4] for series in new.series.values() if series.name in recompute}
    all_samples = {series.settings[:4] for series in new.series.values()}
    # Those with an equal go first, so that none is taken for the successor of another.
    for key in sorted(keys, key=lambda key: stored.series[key].key not in new.series):
        old = stored.series[key]
        candidates = [each for each in by_settings[old.settings] if each not in result.kept]
        if old.settings[:4] in samples:
            result.replaced.append(key)
        elif old.key in candidates:
            result.kept[old.key] = key
        elif candidates:
            labels = stored.labels_of(key).items()
            successor = max(candidates, key=lambda each: labels <= new.labels_of(each).items())
            if change := _change(stored, old, new.series[successor], result.upgraded):
                result.changed.setdefault(old.name, change)
            else:
                result.kept[successor] = key
        elif result.upgraded and old.settings[:4] in all_samples:
            reason = f"{_absence(stored, new, key)} (see CHANGELOG.md for changed defaults)"
            result.changed.setdefault(old.name, reason)
        elif result.difference is None:
            result.difference = _absence(stored, new, key)
    return result


def _change(stored: Manifest, old: Series, new: Series, upgraded: bool) -> str | None:
    """What differs between two series of the same settings. After an upgrade, perhaps nothing."""

    def edited(was: str | None, now: str | None) -> bool:
        # Hashes of the source start with the number of their scheme, which a release may change.
        if was is None or now is None or was.partition(":")[0] != now.partition(":")[0]:
            return False
        return was != now

    if upgraded:
        in_design = old.stream != new.stream or edited(old.design_source, new.design_source)
        in_fit = old.layout != new.layout or edited(old.fit_source, new.fit_source)
    else:
        in_design, in_fit = old.samples != new.samples, True
    if in_design:
        design = stored.components[old.design]["_target_"]
        return f"the code of the design {design} has changed, or a value that it uses"
    scorer = " or of the scorer" if old.scorer else ""
    change = f"the code of the estimator {old.name!r}{scorer} has changed, or a value that it uses"
    return change if in_fit else None


def _absence(stored: Manifest, new: Manifest, key: str) -> str:
    """Why the new study has no series with the settings of this stored one."""
    old = stored.series[key]
    namesakes = [series for series in new.series.values() if series.name == old.name]
    if not namesakes:
        return f"it has the estimator {old.name!r}, which this study lacks"
    held = {series.settings for series in stored.series.values()}
    labels = stored.labels_of(key)
    if labels and any(series.settings in held for series in namesakes):
        cell = ", ".join(f"{name}={label}" for name, label in labels.items())
        return f"it has the cell {cell}, which this study lacks"
    was = _flat_settings(stored, old)
    differences = (_differences(was, _flat_settings(new, series)) for series in namesakes)
    closest = min(differences, key=len)
    return "; ".join(closest)


def _flat_settings(manifest: Manifest, series: Series) -> dict[str, Any]:
    settings = {"seed": series.seed, "common_random_numbers": series.stream == 0}
    parts = {"design": series.design, f"estimators.{series.name}": series.estimator}
    for prefix, key in (parts | {"scorer": series.scorer}).items():
        described = simplified(manifest.components[key]) if key else {}
        settings |= {f"{prefix}.{name}": value for name, value in described.items()}
    return settings


def _differences(was: dict[str, Any], now: dict[str, Any]) -> list[str]:
    changed = [name for name in was | now if was.get(name) != now.get(name)]
    changed = [name for name in changed if name.endswith("._target_")] or changed
    if recorded := [name for name in changed if name in was]:
        changed = recorded
    elif changed:
        later = [name for name in changed if not name.startswith("design.")] or changed
        return [f"it was written without the settings {', '.join(later)}"]
    return [
        f"{name.removesuffix('._target_')} is {str(was.get(name))[:80]} there "
        f"and {str(now.get(name))[:80]} here"
        for name in changed
    ]
