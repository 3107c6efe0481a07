"""The estimator's outputs, and their losses."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from bbdm_jax.methods.method import BOUNDS_LEVEL, FLAT_SCALE, GAUSSIAN_OFFSET, Estimate, Images

MIN_SCALE, INITIAL_SCALE = 0.002, 0.15
CERTAIN_LOGIT = 3.0
"""Above this logit, a probability of 95%, a pixel counts as background and its scale is `FLAT_SCALE`."""
AUXILIARY_WEIGHT = 0.1
"""The weight of the scale and background losses. Much lower, the scale blurs across regions' edges."""
BOUNDS_WEIGHT, REGION_BOUNDS_WEIGHT = 0.02, 0.005
"""The weights of the two pairs' interval scores. Their gradients are noisy, and more harms the median."""
REGION_MASS = 0.5
"""For the second pair, the share of all pixels' weight that is moved into the regions."""


class Heads(NamedTuple):
    """As in `Estimate`. `background` is the logit that a pixel has exactly the background value.

    The network's outputs and their losses are in multiples of `unit`.
    """

    median: Images
    scale: Images
    background: Images
    offsets: tuple[tuple[Images, Images], ...] = ()
    unit: float | Float[Array, " c"] = 1.0

    @classmethod
    def of(cls, outputs: Images, channels: int) -> "Heads":
        median, log_scale, logit, *others = jnp.split(outputs, outputs.shape[-1] // channels, -1)
        offsets = [GAUSSIAN_OFFSET * _positive(one) for one in others]
        return cls(
            median, _positive(log_scale), 4 * logit, tuple(zip(offsets[::2], offsets[1::2], strict=True))
        )

    def added_to(self, base: Images, unit: Float[Array, " c"]) -> "Heads":
        """Of a network that corrects `base`, which may be off by far less than the network's first errors."""
        scale, offsets = jax.tree.map(lambda one: unit * one, (self.scale, self.offsets))
        return Heads(base + unit * self.median, scale, self.background, offsets, unit)

    def estimate(self, background: Float[Array, " c"]) -> Estimate:
        """A value with a probability above one half is the median, so empty regions come out exactly flat."""
        scale, offsets = jax.tree.map(
            lambda one: jnp.where(self.background > CERTAIN_LOGIT, FLAT_SCALE, one),
            (self.scale, self.offsets),
        )
        return Estimate(jnp.where(self.background > 0, background, self.median), scale, offsets)

    def loss(
        self,
        target: Images,
        background: Array,
        missing: Bool[Array, "n *space c"],
        regions: Float[Array, "n *space 1"] | None = None,
    ) -> Float[Array, " n"]:
        """Minimal at the median, a scale of sqrt(pi / 2) mean absolute errors, the true odds and quantiles.

        `regions` is 0 outside them, and has a mean of 1 over the training data.
        """
        error = jnp.abs(self.median - target)
        laplace = math.sqrt(math.pi / 2) * jax.lax.stop_gradient(error) / self.scale + jnp.log(self.scale)
        is_background = jnp.abs(target - background) < FLAT_SCALE
        entropy = optax.sigmoid_binary_cross_entropy(self.background, is_background)
        losses = error / self.unit + AUXILIARY_WEIGHT * (laplace + entropy)
        weights: list[float | Array] = [BOUNDS_WEIGHT]
        if regions is not None:
            weights.append(REGION_BOUNDS_WEIGHT * (1 - REGION_MASS + REGION_MASS * regions))
        residual = target - jax.lax.stop_gradient(self.estimate(background).median)
        for weight, (below, above) in zip(weights, self.offsets, strict=False):
            losses += weight * _interval_score(residual, below, above) / self.unit
        return jnp.where(missing, 0, losses).mean(range(1, losses.ndim))


def _positive(logarithm: Array) -> Array:
    return MIN_SCALE + INITIAL_SCALE * jnp.exp(3 - jnp.logaddexp(0, 3 - 2 * logarithm))


def _interval_score(residual: Array, below: Array, above: Array) -> Array:
    """The width, plus 2 / (1 - level) times any miss: the pinball losses of the two quantiles, scaled."""
    outside = jnp.maximum(-residual - below, 0) + jnp.maximum(residual - above, 0)
    return below + above + 2 / (1 - BOUNDS_LEVEL) * outside
