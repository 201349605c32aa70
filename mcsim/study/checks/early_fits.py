"""Try each Python estimator on a few samples, so that a typo does not cost a whole run."""

import re
from collections.abc import Mapping, Sequence

from mcsim import _runtime
from mcsim.engine.devices import devices_to_use
from mcsim.engine.dispatch.runner import Runner
from mcsim.engine.dispatch.signals import stop_requests
from mcsim.model import Status, TraceError
from mcsim.model.blocks import Block
from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan
from mcsim.study.provenance import this_machine

# A method that raises on half of its samples gets past this but for a chance of one in a million.
_EARLY_FITS = 20
_IN_FURTHER_CELLS = 3
_KIND_OF_ERROR = re.compile(r"^(?:In the design: )?\w+|\(at [^()]*\)$")


def try_out(plan: Plan, rows: RowStore) -> RowStore:
    """The first rows of each Python estimator. Raises if all of one's have the same error.

    They are not saved yet, so that a mistake leaves no revision behind.
    """
    early = RowStore()
    by_name: dict[str, list[str]] = {}
    for key in filter(plan.is_python, plan.fits):
        by_name.setdefault(plan.fits[key].name, []).append(key)
        for block in rows.blocks(key, _EARLY_FITS):
            early.add(block)
    until, cap = plan.options.until, plan.options.replications
    most = min(_EARLY_FITS, cap, until.minimum if until else cap)
    # One for each core, then the first cell's early fits, then a few in every other cell.
    stages = [
        (slice(1), _runtime.allotted_cores()),
        (slice(1), most),
        (slice(None), _IN_FURTHER_CELLS),
    ]
    for cells, count in stages:
        by_name = {name: keys for name, keys in by_name.items() if _all_alike(early, keys)}
        wanted = {key: range(min(count, most)) for keys in by_name.values() for key in keys[cells]}
        _compute(plan, wanted, early)
    for name, keys in by_name.items():
        if plan.stops_early and _all_alike(early, keys):
            raise _refusal(name, _blocks(early, keys))
    return early


def keep(plan: Plan, early: RowStore, rows: RowStore) -> int:
    """Add the early fits to the study. Returns how many were new."""
    count, machine = 0, this_machine()
    for block in _blocks(early, list(plan.fits)):
        for gap in rows.missing(block.series, range(block.first, block.stop)):
            rows.add(block.between(gap.start, gap.stop), machine)
            count += len(gap)
    rows.save()
    return count


def _compute(plan: Plan, wanted: Mapping[str, range], rows: RowStore) -> None:
    with stop_requests() as check:
        for block in Runner(lambda: devices_to_use("cpu"), None, check).run(
            plan.jobs(wanted, rows)
        ):
            rows.add(block)


def _blocks(rows: RowStore, keys: Sequence[str]) -> list[Block]:
    return [block for key in keys for block in rows.blocks(key)]


def _all_alike(rows: RowStore, keys: Sequence[str]) -> bool:
    """Whether every fit so far has raised one kind of error at one line."""
    kinds = set()
    for block in _blocks(rows, keys):
        raised = (block.rows[:, 0] == Status.RAISED) | (block.rows[:, 0] == Status.INVALID_SAMPLE)
        if not raised.all() or len(block.messages) < len(block.rows):
            return False
        kinds |= {tuple(_KIND_OF_ERROR.findall(text)) for text in block.messages.values()}
    return len(kinds) <= 1


def _refusal(name: str, blocks: Sequence[Block]) -> TraceError:
    message = blocks[0].messages[blocks[0].first]
    count = sum(len(block.rows) for block in blocks)
    return TraceError(
        f"All {count} early fits of the estimator {name!r} failed in the same way, so the run has "
        f"stopped. {message}\n{blocks[0].traceback}".rstrip()
    )
