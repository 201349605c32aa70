"""The series of a folder's revisions, and which of them may hold rows that a new series needs."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

from mcsim.engine.trace.tracing import TracedFit, fingerprint_with, has_reference
from mcsim.model import Estimator, McsimError
from mcsim.model.settings.description import simplified
from mcsim.store.manifest import Manifest, Series
from mcsim.study.plan import Plan


@dataclass(frozen=True)
class Stored:
    """A series, with the latest revision that has it."""

    key: str
    series: Series
    manifest: Manifest


@dataclass(frozen=True)
class Donor:
    """A stored series with the same fit as a new one. Its rows serve where the samples agree.

    Attributes:
        has_same_samples: Whether the hashes of the design show that they all do.
        is_trusted: Whether only an upgrade lies between them, so that rows without checksums serve.
        is_doubtful: Whether its rows need a spot check.
    """

    stored: Stored
    has_same_samples: bool
    is_trusted: bool
    is_doubtful: bool


class EarlierSeries:
    """All that a folder's revisions have named, as a new study sees it."""

    def __init__(self, manifests: Sequence[Manifest], new: Manifest) -> None:
        self._new = new
        self.stored: dict[str, Stored] = {}
        self._generations: dict[tuple[str, str], int] = defaultdict(int)
        for manifest in manifests:
            for key, series in manifest.series.items():
                self.stored.setdefault(key, Stored(key, series, manifest))
                for place in (("name", series.name), ("estimator", series.estimator)):
                    self._generations[place] = max(self._generations[place], series.generation)
        self._indexes: dict[tuple[Any, ...], dict[tuple[Any, ...], list[Stored]]] = {}
        self._fingerprints: dict[tuple[int, str], str] = {}

    def generation(self, series: Series) -> int:
        """That of its name, or that of its estimator if it has been renamed."""
        by_estimator = self._generations.get(("estimator", series.estimator), 0)
        return self._generations.get(("name", series.name), by_estimator)

    @property
    def next_generation(self) -> int:
        """One that no stored series has."""
        return max(self._generations.values(), default=0) + 1

    def is_upgraded(self, stored: Stored) -> bool:
        """Whether other versions wrote it, so that its hashes of code say little."""
        was, now = stored.manifest, self._new
        return (was.versions, was.format_version) != (now.versions, now.format_version)

    def on_a_like_design(self, series: Series) -> Iterator[Stored]:
        """Those with its random numbers, and with its value of each setting that both have."""
        settings = _settings(self._new, series.design)
        for names, group in self._by_names_of_settings.items():
            shared = [name for name in names if name in settings]
            if (index := self._indexes.get((names, *shared))) is None:
                index = self._indexes[names, *shared] = defaultdict(list)
                for each, own in group:
                    place = each.series.seed, each.series.stream, *map(own.get, shared)
                    index[place].append(each)
            yield from index.get((series.seed, series.stream, *map(settings.get, shared)), ())

    @cached_property
    def _by_names_of_settings(self) -> dict[tuple[str, ...], list[tuple[Stored, dict[str, str]]]]:
        groups, known = defaultdict(list), {}
        for each in self.stored.values():
            if (design := each.series.design) not in known:
                known[design] = _settings(each.manifest, design)
            if each.series.layout:
                groups[tuple(known[design])].append((each, known[design]))
        return groups

    def donors(self, plan: Plan, key: str) -> Iterator[Donor]:
        """The series from which this one could take rows."""
        new, fit, design = plan.manifest.series[key], plan.fits[key], plan.designs[key][1]
        for stored in self.on_a_like_design(new):
            old, is_upgraded = stored.series, self.is_upgraded(stored)
            if stored.key == key or old.generation < new.generation:
                continue
            if not self.has_same_fit(plan, key, stored):
                continue
            # Of a Python estimator, only its rows tell whether it has drawn random numbers.
            if old.name != new.name and isinstance(fit.traced, TracedFit) and fit.traced.is_random:
                continue
            has_checksums = stored.manifest.format_version > 2
            has_same_samples = (
                has_checksums
                and (old.design_code, old.design_values) == (new.design_code, new.design_values)
                and (
                    not design.calls_python
                    or (old.design, old.variant) == (new.design, new.variant)
                )
                and (old.layout, old.design_files) == (new.layout, new.design_files)
            )
            is_trusted = (
                is_upgraded
                and old.design == new.design
                and not _is_edited(old.design_source, new.design_source)
            )
            # A scorer's reference comes from the design itself, and is in no checksum.
            if has_same_samples or is_trusted or (has_checksums and not has_reference(fit.scorer)):
                is_doubtful = is_upgraded or plan.calls_python(key)
                yield Donor(stored, has_same_samples, is_trusted, is_doubtful)

    def has_same_fit(self, plan: Plan, key: str, stored: Stored) -> bool:
        """Whether it makes the same of a sample. After an upgrade, whether it may."""
        old, new, fit = stored.series, plan.manifest.series[key], plan.fits[key]
        has_same_settings = (old.estimator, old.scorer) == (new.estimator, new.scorer)
        if self.is_upgraded(stored):
            was, now = (
                {name: labels for name, labels in layout.items() if name != "truth"}
                for layout in (
                    stored.manifest.layouts[str(old.layout)],
                    fit.traced.layout.variables,
                )
            )
            is_edited = _is_edited(old.fit_source, new.fit_source)
            return has_same_settings and was == now and not is_edited
        if fit.traced.calls_python and not (has_same_settings and old.variant == new.variant):
            return False
        if old.fit_values != new.fit_values:
            return False
        if old.fit_code == new.fit_code:
            return True
        # A further estimand changes the trace of every fit, though no estimator sees it.
        if old.outline in (None, new.outline) or fit.scorer or old.fit_source != new.fit_source:
            return False
        if (place := (id(fit.traced), old.outline)) not in self._fingerprints:
            outline, sample = stored.manifest.outlines[old.outline], plan.designs[key][1].output
            estimator = cast(Estimator, fit.estimator)
            try:
                self._fingerprints[place] = fingerprint_with(outline, sample, estimator)
            except McsimError:  # an oracle needs what the latent part has gained since
                self._fingerprints[place] = ""
        return old.fit_code == self._fingerprints[place]


def _settings(manifest: Manifest, design: str) -> dict[str, str]:
    described = simplified(manifest.components[design])
    return {name: json.dumps(value) for name, value in described.items() if name != "_target_"}


def _is_edited(was: str | None, now: str | None) -> bool:
    # Hashes of the source start with the number of their scheme, which a release may change.
    if was is None or now is None or was.partition(":")[0] != now.partition(":")[0]:
        return False
    return was != now
