"""Take rows from the series of earlier revisions, where the fit and the sample are the same."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mcsim.engine.identity.checksums import agree
from mcsim.model import PythonDesign, Status
from mcsim.model.blocks import CHECKSUMS, Block, joined
from mcsim.model.layout import Layout
from mcsim.model.methods import STATUSES
from mcsim.store.folder import RunFolder
from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan
from mcsim.study.resume.account import DEPENDS_ON_ITS_NAME
from mcsim.study.resume.earlier import Donor, EarlierSeries
from mcsim.study.resume.samples import Samples

_FIRST_LOOK = 100  # if none of these samples is the same, no others are drawn
_MOST_STRETCHES = 5000  # of kept rows in a block. Each takes a file, and each gap a job.
_WITHOUT_ESTIMATE = (Status.RAISED, Status.TIMED_OUT, Status.INVALID_SAMPLE, Status.NOT_APPLICABLE)


@dataclass
class Offer:
    """Rows for the series of a study, under their new keys.

    Attributes:
        close: Further rows, whose samples differ in their last digits. That may be rounding, or
            an edit that matters, as in a tie or a clipped probability.
        donors: For each series, those that it has rows from.
        left_out: For each series, the number of stored replications that cannot serve, and why.
    """

    rows: RowStore = field(default_factory=RowStore)
    close: RowStore = field(default_factory=RowStore)
    donors: dict[str, list[Donor]] = field(default_factory=dict)
    left_out: dict[str, tuple[int, str]] = field(default_factory=dict)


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
                    self._add(
                        self.offer.rows, key, donor, block, self._is_usable(key, donor, block)
                    )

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

        samples.draw(_spans([(key, block) for key, _, block in alike]), True)
        for key, donor, block in alike:
            drawn = samples.of(key, _span(block))
            is_same = self._has_same_sample(key, donor, block, drawn)
            is_usable = self._is_usable(key, donor, block)
            changed = "samples" if len(self._parts(key, donor, block)) == 1 else "samples or truths"
            self._leave_out(key, int((is_usable & ~is_same).sum()), f"whose {changed} have changed")
            is_exact = self._has_same_digits(key, donor, block, drawn)
            rows = self._on_samples(key, donor, block, drawn)
            self._add(self.offer.rows, key, donor, rows, is_usable & is_same & is_exact)
            self._add(self.offer.close, key, donor, rows, is_usable & is_same & ~is_exact)

    def _leave_out(self, key: str, count: int, reason: str) -> None:
        self.offer.left_out[key] = max(self.offer.left_out.get(key, (0, "")), (count, reason))

    def _blocks(self, key: str, donor: Donor) -> list[Block]:
        """A donor's rows, in runs without a gap."""
        runs: list[list[Block]] = []
        is_renamed = donor.stored.series.name != self._plan.fits[key].name
        for block in self._stored.blocks(donor.stored.key, self._plan.options.replications):
            if is_renamed and block.layout and not block.ignores_name:
                name = self._plan.fits[key].name
                self._leave_out(key, block.stop, f"for {name!r}, {DEPENDS_ON_ITS_NAME}")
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
        for rows in (self._own, self.offer.rows, self.offer.close):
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

    def _parts(self, key: str, donor: Donor, block: Block) -> list[int]:
        """The columns of the checksums of those parts of a sample that a fit depends on."""
        fit, has_set = self._plan.fits[key], "covered" in self._layout(donor, block).variables
        has_scorer = fit.scorer is not None
        uses = [True, has_scorer or fit.estimator.oracle, has_scorer or has_set]
        return [2 * part for part, is_used in enumerate(uses) if is_used]

    def _has_same_digits(self, key: str, donor: Donor, block: Block, drawn: Block) -> np.ndarray:
        if block.checksums is None or drawn.checksums is None:
            return np.ones(len(block.rows), bool)  # the upgrade's own spot check decides
        columns = [part + 1 for part in self._parts(key, donor, block)]
        return np.asarray((block.checksums[:, columns] == drawn.checksums[:, columns]).all(axis=1))

    def _has_same_sample(self, key: str, donor: Donor, block: Block, drawn: Block) -> np.ndarray:
        was, now = block.checksums, drawn.checksums
        was = np.full((len(block.rows), CHECKSUMS), np.nan) if was is None else was
        assert now is not None
        is_same = np.ones(len(block.rows), bool)
        for part in self._parts(key, donor, block):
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
        truth = drawn.by_parameter("truth")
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

    def _add(
        self, rows: RowStore, key: str, donor: Donor, block: Block, is_kept: np.ndarray
    ) -> None:
        stretches = replace(block, series=key).stretches(is_kept)
        for each in sorted(stretches, key=lambda each: -len(each.rows))[:_MOST_STRETCHES]:
            rows.add(each, *self._stored.machines(donor.stored.key))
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


def _reports(block: Block, parameter: str) -> np.ndarray:
    """The fits of a Python estimator that name a parameter. A failed one hides which it names."""
    status = block.rows[:, 0]
    reports = (status != Status.OK) & ~np.isin(status, _WITHOUT_ESTIMATE)
    assert block.layout is not None
    reports |= (block.rows[:, block.layout.columns_of(STATUSES)] > Status.OK).any(axis=1)
    for variable in ("estimate", "lower", "covered"):
        reports |= ~np.isnan(block.by_parameter(variable).get(parameter, np.nan))
    return reports
