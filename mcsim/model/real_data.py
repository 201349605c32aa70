"""What an estimator tells `mcsim.fit`: what it needs of real data, and what to warn of."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Literal, Self


class RealDataAdvice:
    """A built-in estimator inherits from this, and overrides what applies to it.

    A warning that follows from a diagnostic alone needs nothing here. `panels.checks.cautions`
    gives it for any estimator that reports that diagnostic.

    Attributes:
        _inverts_proxy: It reads productivity off a proxy, in the same way in every period.
        _proxy_is_investment: That proxy is investment, which the user may name under either role.
        _separates_noise: Its fitted productivity is free of the noise in output.
        _nets_out_controls: Its productivity is net of the controls if it reports their
            coefficients, and holds all of them if it does not.
        _periods: It `pools` them, has `effects` of its own for them, or fits each `apart`.
        _models_share: It explains the share of the input that its setting `flexible` names. That
            assumes competition, so its markups say nothing.
        _compares_groups: It compares the two values of the control that its setting `group` names.
        _unread_roles: The roles that it ignores. A compiled estimator's are read off its trace.
        _why_unused: Why it leaves complete rows out, if not for the usual reason.
    """

    _inverts_proxy: ClassVar[bool] = False
    _proxy_is_investment: ClassVar[bool] = False
    _separates_noise: ClassVar[bool] = False
    _nets_out_controls: ClassVar[bool] = False
    _periods: ClassVar[Literal["pools", "effects", "apart"]] = "pools"
    _models_share: ClassVar[bool] = False
    _compares_groups: ClassVar[bool] = False
    _unread_roles: ClassVar[tuple[str, ...]] = ()
    _why_unused: ClassVar[str] = ""

    def _for_markets(self, data: Any) -> Self:
        """The estimator with settings chosen from a cross-section's values, which a trace lacks."""
        return self

    def _cautions_of_data(self, data: Any) -> Iterable[str]:
        """Warnings that apply whether or not the fit succeeds."""
        return ()

    def _cautions_of_fit(self, data: Any, diagnostics: Mapping[str, float]) -> Iterable[str]:
        """Warnings about a fit that has succeeded."""
        return ()

    def _why_too_few(self, data: Any) -> str:
        """The cause of a fit with too few observations, if it can tell."""
        return ""

    def _remedy_for_flags(self) -> str:
        """A sentence that follows the warning of any flag."""
        return ""

    def _source_of_errors(self) -> str:
        """A sentence on the standard errors of a panel without clusters."""
        return ""

    def _range_searched(self) -> tuple[float, ...]:
        """The limits at which the interval of an elasticity is cut off."""
        return ()


def advice_of(estimator: object) -> RealDataAdvice:
    """The estimator itself, or the defaults for one that gives no advice."""
    return estimator if isinstance(estimator, RealDataAdvice) else RealDataAdvice()


def is_built_in(estimator: object) -> bool:
    """A user's subclass of a built-in estimator is not."""
    return type(estimator).__module__.startswith("mcsim.")
