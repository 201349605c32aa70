"""Put the draws of several runs into one cube, each once and beside those of its own sample."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.checks import check_draws
from mcsim.engine.identity.checksums import agree
from mcsim.model import DataError, Status
from mcsim.model.blocks import Block
from mcsim.model.dimensions.paths import axes_of, with_axes
from mcsim.model.hashes import digest
from mcsim.model.layout import SAMPLE_CHECKSUM
from mcsim.model.settings.coordinates import as_coordinate
from mcsim.store import cube, unpacking
from mcsim.store.manifest import FORMAT_VERSION, CellRecord, Manifest, Series
from mcsim.store.origins import ATTRIBUTE, CellOrigin, Identity, Origins, Stretch
from mcsim.store.rows import RowStore
from mcsim.study.combining.parts import Part, Source, grid_of

_LISTED = ("warnings", "machines", "earlier_versions", "caveat")
_SAME_CHECKSUM = 1e-7
_SAME_ESTIMATE = 1e-4  # relative; a search magnifies rounding


def combine(runs: Iterable[Source]) -> xr.Dataset:
    """Join runs along their estimators, cells and seeds, and return the draws.

    Fits to the same sample share a replication, and a fit that two runs have counts once. Runs with
    different seeds get different replications. A setting of the design in which the runs differ
    becomes a dimension. Runs that cannot be joined rightly are refused.

    Args:
        runs: Run folders, or what `run`, `load` and `combine` have returned, or parts of that.
    """
    if isinstance(runs, xr.Dataset | str | os.PathLike) or not (runs := list(runs)):
        raise DataError("combine takes a list of draws or folders, as in combine([a, b]).")
    parts = [Part.of(run, number) for number, run in enumerate(runs, 1)]
    grid, cells = grid_of(parts), dict[tuple[Any, ...], _Cell]()
    layouts = {str(at): unpacking.layout_of(part.draws) for at, part in enumerate(parts)}
    for part, layout, labels in zip(parts, layouts.values(), grid.labels, strict=True):
        for (origin, position), own in zip(part.cells(), labels, strict=True):
            cell = cells.setdefault(tuple(own.values()), _Cell(own))
            draws = part.draws.isel(position)
            blocks = {
                name: unpacking.block_of(draws.isel(estimator=at), layout)
                for at, name in enumerate(draws["estimator"].values.tolist())
            }
            cell.add(part, origin, blocks, draws["replication"].values)
        taken = sum(
            len(x.indices) for cell in cells.values() for x in cell.pieces if x.part is part
        )
        if taken != (part.draws["status"] != Status.NOT_RUN).sum():
            raise DataError(
                f"{part.name.capitalize()} has draws that its run did not have under those labels. "
                "Give the runs themselves, before any concat or relabelling."
            )
    if not any(cell.pieces for cell in cells.values()):
        raise DataError("The runs hold no draws.")

    rows, series, origins = RowStore(), {}, []
    for number, cell in enumerate(each for each in cells.values() if each.pieces):
        origins.append(cell.origin())
        for name in origins[-1].fits:
            series[key := f"{number}/{name}"] = Series(name, 0, 0, "", "", None, "", None, "0")
            for block in cell.blocks(name, origins[-1].stretches):
                rows.add(dataclasses.replace(block, series=key))
    implied = _implied(parts, origins, grid.axes)
    records = [
        CellRecord(
            each.labels,
            [f"{number}/{name}" for name in each.fits],
            sum(stretch.size for stretch in each.stretches),
            each.settings,
        )
        for number, each in enumerate(origins)
    ]
    variables = {key: layout.variables for key, layout in layouts.items()}
    manifest = Manifest(
        grid.axes, records, series, {}, variables, {}, joint=grid.joint, implied=implied
    )
    axes = {path: axis for part in parts for path, axis in axes_of(part.draws).items()}
    draws = with_axes(cube.assemble(manifest, rows), axes)
    draws.attrs = _attributes(parts, draws)
    first, *others = (part.origins for part in parts)
    constants = {
        path: value
        for part in parts
        for path, value in part.origins.constants.items()
        if all(_allows(each, path, value) for each in (first, *others))
    }
    versions = "; ".join(dict.fromkeys(part.origins.versions for part in parts))
    whole = Origins(list(grid.axes), grid.joint, implied, constants, versions, origins)
    draws[SAMPLE_CHECKSUM].attrs = {ATTRIBUTE: whole.to_json()}
    check_draws(draws)
    return draws


@dataclass(frozen=True)
class _Piece:
    """The fits of one estimator to samples of one seed. `indices` number those within the seed."""

    part: Part
    origin: CellOrigin
    name: str
    seed: tuple[int, int]
    indices: np.ndarray
    block: Block


@dataclass
class _Cell:
    """What the runs have of one cell."""

    labels: dict[str, Any]
    pieces: list[_Piece] = field(default_factory=list)

    def add(
        self, part: Part, origin: CellOrigin, blocks: dict[str, Block], labels: np.ndarray
    ) -> None:
        """Take the fits of a run, whose replications have these labels."""
        new = []
        for name, block in blocks.items():
            was_run = block.rows[:, 0] != Status.NOT_RUN
            if was_run.any() and name not in origin.fits:
                raise DataError(
                    f"{part.name.capitalize()} was not run with an estimator {name!r}. To rename "
                    "one, run the study again with the same `out`."
                )
            for stretch in origin.stretches:
                indices = labels - stretch.first
                is_own = (indices >= 0) & (indices < stretch.size) & was_run
                if len(at := np.flatnonzero(is_own)):
                    at = at[np.unique(indices[at], return_index=True)[1]]
                    seed = stretch.seed, stretch.stream
                    new.append(_Piece(part, origin, name, seed, indices[at], _taken(block, at)))
        for other in {id(piece.origin): piece.origin for piece in self.pieces}.values():
            self._check([piece for piece in self.pieces if piece.origin is other], new)
        self.pieces += new

    def _check(self, old: Sequence[_Piece], new: Sequence[_Piece]) -> None:
        if not new:
            return
        first, second = old[0], new[0]
        where = ", ".join(f"{name}={label}" for name, label in self.labels.items())
        both = f"{first.part.name} and {second.part.name}{f' at {where}' if where else ''}"
        is_upgraded = first.part.origins.versions != second.part.origins.versions
        is_one_design = _is_same(first.origin.design, second.origin.design, is_upgraded)
        is_shown = False
        for one, other in ((a, b) for a in old for b in new if a.seed == b.seed):
            _, here, there = np.intersect1d(one.indices, other.indices, return_indices=True)
            was, now = _checksums(one)[here], _checksums(other)[there]
            is_known = ~np.isnan(was + now)
            # Among very many samples of one design, rounding moves a few further than usual.
            is_close = is_one_design & (abs(was - now)[is_known] < _SAME_CHECKSUM)
            if not (agree(was[is_known], now[is_known]) | is_close).all():
                raise DataError(
                    f"In {both}, one seed has given different samples, so their fits can be "
                    "neither paired nor pooled. Run both with the same design."
                )
            is_shown |= bool(is_known.any())
            if parameter := _with_two_truths(one.block, here, other.block, there):
                raise DataError(
                    f"In {both}, the same samples have different true values of {parameter!r}. "
                    "Run the older one again with the present design, which needs no new fits."
                )
            if one.name == other.name and _mostly_differ(one.block, here, other.block, there):
                raise DataError(_two_estimators(both, one.name))
        if not (is_one_design or is_shown):
            raise DataError(
                f"The designs of {both} differ in their code or settings, and their samples "
                "cannot be shown to be the same. Run both with the same design."
            )
        for name in {piece.name for piece in old} & {piece.name for piece in new}:
            fits = first.origin.fits[name], second.origin.fits[name]
            if not _is_same(*fits, is_upgraded or not is_one_design):
                raise DataError(_two_estimators(both, name))

    def origin(self) -> CellOrigin:
        """Each seed gets replications of its own, as many as any run has of it."""
        sizes: dict[tuple[int, int], int] = {}
        for piece in self.pieces:
            sizes[piece.seed] = max(sizes.get(piece.seed, 0), int(piece.indices[-1]) + 1)
        firsts = np.cumsum([0, *sizes.values()]).tolist()
        stretches = [Stretch(*x, first, sizes[x]) for x, first in zip(sizes, firsts, strict=False)]
        fits = {piece.name: piece.origin.fits[piece.name] for piece in self.pieces}
        first = self.pieces[0].origin
        return CellOrigin(self.labels, dict(first.settings), first.design, fits, stretches)

    def blocks(self, name: str, stretches: Sequence[Stretch]) -> list[Block]:
        """The rows of an estimator, under the labels that they have in the whole."""
        firsts = {(each.seed, each.stream): each.first for each in stretches}
        blocks, held = [], np.array([], int)
        for piece in (each for each in self.pieces if each.name == name):
            labels = firsts[piece.seed] + piece.indices
            new, held = np.flatnonzero(~np.isin(labels, held)), np.union1d(held, labels)
            for at in np.split(new, np.flatnonzero(np.diff(labels[new]) > 1) + 1):
                if len(at):
                    block = _taken(piece.block, at, int(labels[at[0]]))
                    blocks.append(block.without(np.isnan(block.rows).all(axis=0)))
        return blocks


def _taken(block: Block, at: np.ndarray, first: int = 0) -> Block:
    """Some rows of a block that starts at 0, as consecutive replications."""
    assert block.checksums is not None
    places = enumerate(at.tolist() if block.messages else (), first)
    messages = {new: block.messages[old] for new, old in places if old in block.messages}
    return dataclasses.replace(
        block, first=first, rows=block.rows[at], messages=messages, checksums=block.checksums[at]
    )


def _checksums(piece: _Piece) -> np.ndarray:
    assert piece.block.checksums is not None
    return piece.block.checksums[:, 0]


def _is_same(one: Identity, other: Identity, by_source: bool) -> bool:
    return one.code == other.code or (by_source and bool(one.source) and one.source == other.source)


def _with_two_truths(one: Block, here: np.ndarray, other: Block, there: np.ndarray) -> str | None:
    was, now = one.by_parameter("truth"), other.by_parameter("truth")
    for name in was.keys() & now.keys():
        first, second = was[name][here], now[name][there]
        if (abs(first - second) > 1e-9 * np.fmax(abs(first), abs(second)) + 1e-15).any():
            return name
    return None


def _mostly_differ(one: Block, here: np.ndarray, other: Block, there: np.ndarray) -> bool:
    """Whether most estimates do, as after a change that no hash can see."""
    assert one.layout and other.layout
    was, now = (
        np.nansum(abs(block.rows[at][:, layout.columns_of("estimate")]), axis=1)
        for block, layout, at in ((one, one.layout, here), (other, other.layout, there))
    )
    has_same_names = one.layout.variables["estimate"] == other.layout.variables["estimate"]
    return has_same_names and 2 * (~np.isclose(was, now, _SAME_ESTIMATE, 0)).sum() > len(was)


def _two_estimators(both: str, name: str) -> str:
    return (
        f"In {both}, {name!r} stands for different estimators, or has different settings or "
        "scorers. Give one of them another name."
    )


def _implied(parts: Sequence[Part], cells: Sequence[CellOrigin], axes: Any) -> dict[str, str]:
    """Keep the settings of variants that every cell has, each as one type."""
    implied = {name: axis for part in parts for name, axis in part.origins.implied.items()}
    implied = {
        name: axis
        for name, axis in implied.items()
        if name not in axes and all(name in cell.settings for cell in cells)
    }
    columns = {name: as_coordinate([cell.settings[name] for cell in cells]) for name in implied}
    for at, cell in enumerate(cells):
        cell.settings = {name: column[at] for name, column in columns.items()}
    return implied


def _allows(origins: Origins, path: str, value: Any) -> bool:
    """Whether a run has this value of a setting, or lacks the estimator that it belongs to."""
    owner = path.rpartition(".")[0]
    if path.startswith("estimators.") and f"{owner}._target_" not in origins.constants:
        return True
    return bool(origins.constants.get(path) == value)


def _attributes(parts: Sequence[Part], draws: xr.Dataset) -> dict[str, Any]:
    """Those that all runs share, every warning, and the config of the first."""
    first, *others = (part.draws.attrs for part in parts)
    shared = {name: x for name, x in first.items() if all(each.get(name) == x for each in others)}
    for name in _LISTED:
        lines = (x for each in (first, *others) for x in each.get(name, "").splitlines())
        if text := "\n".join(dict.fromkeys(lines)):
            shared[name] = text
    return shared | {
        "format_version": FORMAT_VERSION,
        "config": first.get("config", "{}"),
        "replications": draws.sizes["replication"],
        "finished": min(int(each.get("finished", 1)) for each in (first, *others)),
        "study": digest([each.get("study") for each in (first, *others)]),
    }
