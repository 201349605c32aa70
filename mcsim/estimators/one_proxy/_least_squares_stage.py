"""What Olley-Pakes and Levinsohn-Petrin add to the two stages: a second one by least squares."""

from typing import Literal

from mcsim.estimators.one_proxy._control_function import ControlFunction


class LeastSquaresStage(ControlFunction):
    """The settings of a second stage by least squares.

    Attributes:
        second_stage: `nested` fits the law of motion to the first stage's productivity, as prodest
            does. `joint` minimises over it and the elasticities together, as Olley and Pakes do.
    """

    second_stage: Literal["nested", "joint"] = "nested"

    @property
    def _is_joint(self) -> bool:
        return self.second_stage == "joint"
