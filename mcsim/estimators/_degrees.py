"""The degree of a series that the user has left open. It grows with the sample (our choice)."""

from collections.abc import Sequence

from mcsim.estimators._panel import Rows

FIRST_STAGE = 2, (5_000, 50_000)
CUBIC = 3, (50_000,)


def degree_for(units: int, asked: int | None, rule: tuple[int, Sequence[int]]) -> int:
    """A rule has the usual degree, and the firms or markets from which each further one is used."""
    usual, steps = rule
    return asked or usual + sum(units >= step for step in steps)


def of_both_stages(rows: Rows, first_stage: int | None, law: int | None) -> tuple[int, int]:
    """Those of a proxy estimator's first stage and law of motion."""
    firms = rows.y.shape[1]
    return degree_for(firms, first_stage, FIRST_STAGE), degree_for(firms, law, CUBIC)
