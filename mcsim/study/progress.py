"""Progress on standard error: a bar on a terminal, plain lines anywhere else."""

import contextlib
import datetime
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def show_progress(
    label: str, total: int, enabled: bool, done: int = 0, unit: str = "fits"
) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number of fits just done, or 0 as a sign of life.

    `done` came before `total`.
    """
    if not enabled or not total:
        yield lambda fits: None
    elif sys.stderr.isatty():
        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.completed:,}/{task.total:,} " + unit),
            progress.TimeElapsedColumn(),
            progress.TextColumn("ETA"),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(label, total=total + done, completed=done)
            yield lambda fits: bar.advance(task, fits) if fits else None
    else:
        yield _line_printer(label, total + done, done, unit)


def say(text: str) -> None:
    """Print a message."""
    print(text, file=sys.stderr, flush=True)


def preparing(label: str, total: int) -> Callable[[bool], None]:
    """A function to call after each step, with whether to show progress. Short work is silent."""
    done, printed = 0, time.monotonic()

    def step(enabled: bool) -> None:
        nonlocal done, printed
        done += 1
        if enabled and (now := time.monotonic()) - printed >= _SECONDS_BETWEEN_LINES:
            printed = now
            print(f"{label}: {done:,}/{total:,}", file=sys.stderr, flush=True)

    return step


def _line_printer(
    label: str, total: int, done: int = 0, unit: str = "fits"
) -> Callable[[int], None]:
    started = printed = time.monotonic()
    first: tuple[float, int] | None = None

    def advance(fits: int) -> None:
        nonlocal done, printed, first
        done, now = done + fits, time.monotonic()
        # The wait for the first fits is mostly compiling, and says nothing of the pace.
        first = first or ((now, done) if fits else None)
        if (done < total or not fits) and now - printed < _SECONDS_BETWEEN_LINES:
            return
        printed = now
        line = f"{label}: {done:,}/{total:,} {unit} in {now - started:.1f} s"
        if first and first[1] < done < total:
            left = (now - first[0]) * (total - done) / (done - first[1])
            line += f", ETA {datetime.timedelta(seconds=round(left))}"
        print(line, file=sys.stderr, flush=True)

    return advance
