"""Which lags serve as instruments, and whether so many can be fitted."""

from dataclasses import dataclass

from mcsim import _runtime
from mcsim.model import DataError

_MOST_BEYOND_THE_FIRMS = 1500  # a singular weight matrix of this size takes minutes
_COPIES_IN_MEMORY = 8


@dataclass(frozen=True)
class Lags:
    """The settings of `DynamicPanel` that choose among the lags, and the periods of a panel."""

    periods: int
    system: bool
    first: int
    last: int | None
    collapse: bool

    def groups(self) -> list[list[tuple[int, int]]]:
        """For each instrument that a variable gives, its pairs of an equation and a source.

        The differenced equations come before those in levels. The sources are the variable's
        levels by period, and then its differences.
        """
        periods, first = self.periods, self.first
        by_lag = [
            [(t - 2, t - back) for t in range(back, periods)]
            for back in range(first, min(periods - 1, self.last or periods) + 1)
        ]
        if self.system:
            by_lag.append([(periods + t - 3, periods + t - first) for t in range(first, periods)])
        return by_lag if self.collapse else [[pair] for each in by_lag for pair in each]

    def refuse_too_many(
        self, variables: int, others: int, parameters: int, firms: int, steps: int
    ) -> None:
        """Raise before anything is computed. `others` counts the instruments that are no lags."""
        count = variables * len(self.groups()) + others
        in_last_equation = variables * (
            min(self.periods - 1, self.last or self.periods) - self.first + 1
        )
        weights_are_singular = steps == 2 and firms < parameters
        if weights_are_singular:
            cause = f"a second step needs a firm for each of the {parameters} coefficients"
        elif in_last_equation >= firms and not self.collapse:
            cause = "they would fit the regressors exactly, as in OLS"
        elif count > max(firms, _MOST_BEYOND_THE_FIRMS):
            cause = "their weight matrix would be singular, and slow to compute"
        elif 8 * _COPIES_IN_MEMORY * count * (count + firms) > _runtime.available_memory():
            cause = "they would not fit in memory"
        else:
            return
        remedy = f"collapse=true and last_lag={self.first + 1}"
        if weights_are_singular:
            remedy = f"steps=1, {remedy}"
        raise DataError(
            f"it would have {count:,} instruments for {firms:,} firms, and {cause}. "
            f"Set {remedy}, or use fewer periods."
        )
