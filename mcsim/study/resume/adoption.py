"""Take rows from the series of earlier revisions, where the fit and the sample are the same."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mcsim.engine.identity.checksums import agree
from mcsim.model import PythonDesign, Status
from mcsim.model.blocks import CHECKSUMS, Block, joined
from mcsim.model.layout import Layout
from mcsim.store.folder import RunFolder
from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan
from mcsim.study.resume.earlier import Donor, EarlierSeries
from mcsim.study.resume.samples import Samples

_FIRST_LOOK = 100  # if none of these samples is the same, no others are drawn
_MOST_STRETCHES = 5000  # of kept rows in a block. Each takes a file, and each gap a job.
_WITHOUT_ESTIMATE = (Status.RAISED, Status.TIMED_OUT, Status.INVALID_SAMPLE, Status.NOT_APPLICABLE)


@dataclass
class Offer:
    """Rows for the series of a study, under their new keys.

    Attributes:
        donors: For each series, those that it has rows from.
        changed: For each series, the number of stored replications whose sample has changed.
    """

    rows: RowStore = field(default_factory=RowStore)
    donors: dict[str, list[Donor]] = field(default_factory=dict)
    changed: Counter[str] = field(default_factory=Counter)


def offer_for(plan: Plan, own: RowStore, earlier: EarlierSeries, folder: RunFolder) -> Offer:
    """The rows that other series have, of those that a study's own checkpoints lack."""
    wanted = range(plan.options.replications)
    donors = {key: list(earlier.donors(plan, key)) for key in plan.fits if own.missing(key, wanted)}
    stored = RowStore(folder.checkpoints, within=wanted)
    for each in (donor.stored for found in donors.values() for donor in found):
        if not stored.has(each.key) and (layout := each.manifest.layout(each.key)):
            stored.read({each.key: layout.width})
    adoption = _Adoption(plan, own, stored)
    adoption.take({key: [x for x in own if x.has_same_samples] for key, own in donors.items()})
    adoption.compare(
        {key: [x for x in own if not x.has_same_samples] for key, own in donors.items()}
    )
    return adoption.offer


class _Adoption:
    def __init__(self, plan: Plan, own: RowStore, stored: RowStore) -> None:
        self._plan, self._own, self._stored = plan, own, stored
        self.offer = Offer()

    def take(self, donors: Mapping[str, Sequence[Donor]]) -> None:
        """Take rows whose samples are known to be the same."""
        for key, found in donors.items():
            for donor in found:
                for block in self._blocks(key, donor):
                    self._add(key, donor, block, self._is_usable(key, donor, block))

    def compare(self, donors: Mapping[str, Sequence[Donor]]) -> None:
        """Draw the samples again, and take the rows of those that have not changed."""
        pairs = [
            (key, donor, blocks)
            for key, found in donors.items()
            for donor in found
            if (blocks := self._blocks(key, donor))
            and any(self._is_usable(key, donor, block).any() for block in blocks)
        ]
        if not pairs:
            return
        layouts = [self._layout(donor, block) for _, donor, blocks in pairs for block in blocks]
        parameters = dict.fromkeys(name for layout in layouts for name in _reported(layout))
        samples = Samples(self._plan, [key for key, _, _ in pairs], list(parameters))

        starts = [x.between(x.first, min(x.stop, x.first + _FIRST_LOOK)) for _, _, (x, *_) in pairs]
        samples.draw(_spans([(pair[0], x) for pair, x in zip(pairs, starts, strict=True)]), False)
        alike = []
        for (key, donor, blocks), start in zip(pairs, starts, strict=True):
            if self._has_same_sample(key, donor, start, samples.of(key, _span(start))).any():
                alike += [(key, donor, block) for block in blocks]
            else:
                self._note_changed(key, sum(len(block.rows) for block in blocks))

        samples.draw(_spans([(key, block) for key, _, block in alike]), True)
        for key, donor, block in alike:
            drawn = samples.of(key, _span(block))
            is_same = self._has_same_sample(key, donor, block, drawn)
            is_usable = self._is_usable(key, donor, block)
            self._note_changed(key, int((is_usable & ~is_same).sum()))
            self._add(key, donor, self._on_samples(key, donor, block, drawn), is_usable & is_same)

    def _note_changed(self, key: str, count: int) -> None:
        self.offer.changed[key] = max(self.offer.changed[key], count)

    def _blocks(self, key: str, donor: Donor) -> list[Block]:
        """A donor's rows, in runs without a gap."""
        runs: list[list[Block]] = []
        is_renamed = donor.stored.series.name != self._plan.fits[key].name
        for block in self._stored.blocks(donor.stored.key, self._plan.options.replications):
            if is_renamed and block.layout and not block.ignores_name:
                continue
            if not runs or runs[-1][-1].stop != block.first:
                runs.append([])
            runs[-1].append(block)
        return list(map(joined, runs))

    def _layout(self, donor: Donor, block: Block) -> Layout:
        layout = block.layout or donor.stored.manifest.layout(donor.stored.key)
        assert layout is not None
        return layout

    def _is_usable(self, key: str, donor: Donor, block: Block) -> np.ndarray:
        """The rows that are still needed, and that the study's options would give again."""
        is_usable = np.ones(len(block.rows), bool)
        for rows in (self._own, self.offer.rows):
            for held in rows.within(key, _span(block)):
                is_usable[held.first - block.first : held.stop - block.first] = False
        old, new, status = donor.stored.series, self._plan.manifest.series[key], block.rows[:, 0]
        if old.timeout != new.timeout:
            seconds = block.rows[:, self._layout(donor, block).columns_of("seconds")]
            is_usable &= status != Status.TIMED_OUT
            is_usable &= ~(seconds > (new.timeout or np.inf)).any(axis=1)
        if old.skip_unsuitable != new.skip_unsuitable:
            is_usable &= ~np.isin(status, [Status.RAISED, Status.NOT_APPLICABLE])
        return is_usable

    def _has_same_sample(self, key: str, donor: Donor, block: Block, drawn: Block) -> np.ndarray:
        fit, was, now = self._plan.fits[key], block.checksums, drawn.checksums
        was = np.full((len(block.rows), CHECKSUMS), np.nan) if was is None else was
        assert now is not None
        has_scorer, has_set = (
            fit.scorer is not None,
            "covered" in self._layout(donor, block).variables,
        )
        is_same = np.ones(len(block.rows), bool)
        for part in np.flatnonzero(
            [True, has_scorer or fit.estimator.oracle, has_scorer or has_set]
        ):
            is_excused = np.isnan(was[:, part]) & donor.is_trusted
            is_same &= agree(was[:, part], now[:, part]) | is_excused
        if isinstance(self._plan.designs[key][0], PythonDesign):
            is_same &= block.rows[:, 0] != Status.INVALID_SAMPLE  # whose truth is not drawn
        return is_same

    def _on_samples(self, key: str, donor: Donor, block: Block, drawn: Block) -> Block:
        """The rows with the checksums and the true values of today's design."""
        old, is_python = self._layout(donor, block), block.layout is not None
        is_truth = np.zeros(old.width, bool)
        is_truth[old.columns_of("truth")] = True
        rest, columns = old.without(is_truth)
        truth = dict(_by_parameter(drawn, "truth"))
        layout = self._plan.fits[key].traced.layout
        if is_python:
            names = [name for name in _reported(rest) if name in truth]
            layout = Layout(rest.variables | ({"truth": {"parameter": names}} if names else {}))
            truth = {name: np.where(_reports(block, name), truth[name], np.nan) for name in names}
        rows = rest.spread(block.rows[:, columns], layout)
        if "truth" in layout.variables:
            names = layout.variables["truth"]["parameter"]
            unknown = np.full(len(rows), np.nan)
            rows[:, layout.columns_of("truth")] = np.transpose(
                [truth.get(x, unknown) for x in names]
            )
        return replace(
            block, rows=rows, layout=layout if is_python else None, checksums=drawn.checksums
        )

    def _add(self, key: str, donor: Donor, block: Block, is_kept: np.ndarray) -> None:
        stretches = replace(block, series=key).stretches(is_kept)
        for each in sorted(stretches, key=lambda each: -len(each.rows))[:_MOST_STRETCHES]:
            self.offer.rows.add(each, *self._stored.machines(donor.stored.key))
        if stretches:
            self.offer.donors.setdefault(key, []).append(donor)


def _span(block: Block) -> range:
    return range(block.first, block.stop)


def _spans(blocks: Sequence[tuple[str, Block]]) -> dict[str, range]:
    spans: dict[str, range] = {}
    for key, block in blocks:
        other = spans.get(key, _span(block))
        spans[key] = range(min(block.first, other.start), max(block.stop, other.stop))
    return spans


def _reported(layout: Layout) -> list[str]:
    names = (name for labels in layout.variables.values() for name in labels.get("parameter", ()))
    return list(dict.fromkeys(names))


def _by_parameter(block: Block, variable: str) -> Iterator[tuple[str, np.ndarray]]:
    assert block.layout is not None
    names = block.layout.variables.get(variable, {}).get("parameter", [])
    return zip(names, block.rows[:, block.layout.columns_of(variable)].T, strict=True)


def _reports(block: Block, parameter: str) -> np.ndarray:
    """The fits of a Python estimator that name a parameter. A failed one hides which it names."""
    status = block.rows[:, 0]
    reports = (status != Status.OK) & ~np.isin(status, _WITHOUT_ESTIMATE)
    for variable in ("estimate", "lower", "covered"):
        reports |= ~np.isnan(dict(_by_parameter(block, variable)).get(parameter, np.nan))
    return reports
