"""How the settings in a stored folder relate to those of today's built-in classes.

A folder names each design and estimator by a digest of its settings. When a built-in class gains or
loses a setting, an entry here keeps that digest, so that the folder can still be extended.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mcsim.model.errors import SettingError
from mcsim.model.hashes import digest
from mcsim.model.settings.description import describe, import_path
from mcsim.model.settings.rebuilding import rebuild, resolve


@dataclass(frozen=True)
class Migration:
    """A change to the settings of some built-in classes, and of their subclasses.

    Attributes:
        classes: Their names, with spaces between them.
        added: The value that describes a folder which lacks the setting.
        removed: The value that the class now always has.
        opened: For a setting that may now be None, the value that None mostly stands for. The hash
            of the code tells where it does not.
    """

    classes: str
    added: Mapping[str, Any] = field(default_factory=dict)
    removed: Mapping[str, Any] = field(default_factory=dict)
    opened: Mapping[str, Any] = field(default_factory=dict)


_MARKETS = "BiasedInputs CesInputs CurvedInputs LatentInputs NashInputs"
_PROXY = "OlleyPakes LevinsohnPetrin AckerbergCavesFrazer Wooldridge"
_MATCHED = "MatchedTsls MatchedGmm MatchedSieveIv MatchedQuantileIv TwoGroupTest"
MIGRATIONS = (
    Migration(_MARKETS, {"eta_correlation": 0.0, "market_share": 0.0}),
    Migration(
        f"{_MARKETS} GiftGame",
        dict.fromkeys(["both_share", "input_error", "control_effect", "survey_tilt"]),
    ),
    Migration("Nonseparable", {"rho_u2": None}),
    Migration("TwoProxies", {"capital_law": "as_stated", "rho_3": None, "demand_curvature": None}),
    Migration(f"{_PROXY} TwoProxyGmm", {"interval": "wald", "level": 0.95}),
    Migration("OlleyPakes LevinsohnPetrin", {"second_stage": "nested"}),
    Migration("AckerbergCavesFrazer", {"form": "cobb_douglas"}),
    Migration(
        "TwoProxyGmm", {"lagged_covariances": False, "structural": False, "demand_degree": 1}
    ),
    Migration("DynamicPanel", {"collapse": False, "exogenous": [], "outside_instruments": False}),
    Migration("SieveMle", {"markov_order": 1, "counterfactuals": False}),
    Migration("Terc", {"first_step": "distribution", "shocks": "scalar", "errors": False}),
    Migration("Terc", {"second_moments": False, "local_intervals": False}),
    Migration(f"{_MATCHED} InfeasibleTsls", {"cluster": "firm"}),
    Migration(_MATCHED, {"latent_wages": "shifters"}),
    Migration("MatchedTsls", {"overidentification": False}),
    Migration(
        "ImperfectProxy",
        added={"period_effects": False, "folds": "halves"},
        removed={"folds": "balanced"},
    ),
    Migration(
        "Wooldridge TwoProxyGmm MatchedGmm",
        added={"selection": "lowest_criterion"},
        removed={"selection": "admissible"},
    ),
    Migration(_PROXY, opened={"first_stage_degree": 2, "law_degree": 3}),
    Migration("GandhiNavarroRivers", opened={"degree": 3, "law_degree": 3}),
    Migration("KleibergenTest", opened={"first_stage_degree": 2}),
)


def _migrations_of(cls: type) -> list[Migration]:
    paths = [import_path(base) for base in getattr(cls, "__mro__", ())]
    names = {path.rpartition(".")[2] for path in paths if path.startswith("mcsim.")}
    return [each for each in MIGRATIONS if names.intersection(each.classes.split())]


def settings_key(component: Any) -> str:
    """The digest under which a folder of any release holds a design, an estimator or a scorer."""
    settings = describe(component)
    for migration in _migrations_of(type(component)):
        settings |= migration.removed
        settings |= {name: x for name, x in migration.opened.items() if settings[name] is None}
        for name, value in migration.added.items():
            if settings[name] == value:
                del settings[name]
    return digest(settings)


def from_record(record: Mapping[str, Any], format_version: int) -> Any:
    """Rebuild a component that a folder of this format has stored."""
    settings, path = dict(record), record["_target_"]
    for migration in _migrations_of(resolve(path)):
        if format_version >= 3:  # it lacks these because they are gone, and not because it is old
            settings = {**migration.removed, **settings}
        settings = {**migration.added, **settings}
        for name, value in migration.removed.items():
            if (stored := settings.pop(name, value)) != value:
                raise SettingError(
                    f"This run's {path} had {name}={stored}, which mcsim no longer offers. Its "
                    "draws can be read, but not replayed."
                )
    return rebuild(settings)
