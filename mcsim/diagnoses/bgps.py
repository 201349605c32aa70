"""The design of Bang, Gao, Postlewaite and Sieg's Table 9, with other laws of the wages."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mcsim.designs._markets import SHIFTER_LOADINGS, Environment
from mcsim.designs.latent_inputs import LatentInputs


class TransposedLoadings(LatentInputs):
    """The shifters load on the wages by the transpose of appendix C's matrix.

    Attributes:
        shift_z1, shift_z2: Are added to the log wages.
    """

    shift_z1: float = 0.0
    shift_z2: float = 0.0

    def environment(self, key: PRNGKeyArray) -> Environment:
        productivity, wages, shifters = super().environment(key)
        stated = jnp.array(SHIFTER_LOADINGS)
        changes = jnp.tensordot(stated.T - stated, jnp.stack(shifters), 1)
        moved = [wages[0] + changes[0] + self.shift_z1, wages[1] + changes[1] + self.shift_z2]
        return Environment(productivity, moved, shifters)
