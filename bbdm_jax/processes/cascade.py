"""The bridge that starts from an estimate of the target: `bridge.start=estimate`.

One call gives each pixel a value and the scale of its error. The bridge then runs from 0 to the residual
r = (target - value) / scale, so its noise is large only where the estimate is unsure. Each further call
draws r from the posterior rather than returning its mean, which is why a few long steps keep the spread.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bbdm_jax.bridge import sampler
from bbdm_jax.bridge.schedule import grid
from bbdm_jax.processes.bridge import BridgeProcess
from bbdm_jax.processes.process import Images

Draws = Float[Array, "draws n h w c"]
Drawer = Callable[[Images, Array, Draws], Float[Array, "draws n h w k"]]
"""(what it is shown, time indices, unit noise) -> its answers. The source and the guess are bound in."""

LEAST_SCALE, FIRST_SCALE = 0.002, 0.15
SURE, FLAT_SCALE = 3.0, 1e-6
"""Above this logit, which is 95%, a pixel is taken for background and has that scale."""
FIRST_SHARE, STUDENT_FIRST_SHARE = 0.3, 0.75
"""Of the training points, at m = 1."""
NOISE_GATE = 0.3
"""How much noise passes straight into a draw, until the network has learnt better."""
LARGEST_RESIDUAL = 6.0


class Guess(NamedTuple):
    """The median of each target pixel, and the deviation that a Gaussian with its mean error would have."""

    value: Float[Any, "*shape c"]
    scale: Float[Any, "*shape c"]

    def shown(self) -> Float[Array, "n h w k"]:
        return jnp.concatenate(
            [self.value, jnp.log(jnp.maximum(self.scale, LEAST_SCALE) / FIRST_SCALE) / 2], -1
        )

    def residual(self, target: Images) -> Images:
        return jnp.clip((target - self.value) / self.scale, -LARGEST_RESIDUAL, LARGEST_RESIDUAL)

    def plus(self, residual: Any) -> Any:
        return self.value + self.scale * residual


class Reading(NamedTuple):
    """The estimator's answer. `flat` is the logit that a pixel has exactly the background's value."""

    value: Images
    scale: Images
    flat: Images

    @classmethod
    def of(cls, answer: Float[Array, "n h w k"]) -> "Reading":
        value, log_scale, flat = jnp.split(answer, 3, -1)
        capped = 3 - jnp.logaddexp(0, 3 - 2 * log_scale)
        return cls(value, LEAST_SCALE + FIRST_SCALE * jnp.exp(capped), 4 * flat)

    def guess(self, background: Float[Array, " c"]) -> Guess:
        """A value that is more likely than not is the median. So empty regions come out exactly flat."""
        return Guess(
            jnp.where(self.flat > 0, background, self.value),
            jnp.where(self.flat > SURE, FLAT_SCALE, self.scale),
        )


class CascadeProcess(BridgeProcess):
    estimates = True

    @property
    def title(self) -> str:
        return "Bridge"

    @property
    def loss_title(self) -> str:
        return "L1 for its estimate and the energy score for its draws"

    @property
    def cleans(self) -> bool:
        return self.settings.bridge.finish == "clean"

    @property
    def perceptual(self) -> float:
        """LPIPS pulls every draw to one picture, so only cleaning has it."""
        return super().perceptual if self.cleans else 0.0

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        """The estimate takes the first call, so the walk has one step fewer."""
        sample = self.settings.sample
        indices = grid(self.bridge.steps, max(steps - 1, 1), sample.grid)
        return sampler.plan(self.bridge, indices, sample.eta if eta is None else eta)

    def progress(self, time: Float[Array, " n"]) -> Float[Array, " n"]:
        """How far along a walk each training point lies, from its `time` in [0, 1)."""
        share = STUDENT_FIRST_SHARE if self.settings.distill.enabled else FIRST_SHARE
        return jnp.maximum(time - share, 0) / (1 - share)

    def state(self, residual: Images, progress: Float[Array, " n"], noise: Images) -> tuple[Array, Images]:
        """The time index that a quadratic grid has after `progress`, and the state there."""
        return self.point(residual, jnp.zeros_like(residual), 1 - progress**2, noise, self.bridge.steps)

    def cleaning(self, index: Array) -> Float[Array, " #n"]:
        """1 at the calls that draw nothing new, but paint a typical picture in the state's overall colour."""
        return jnp.asarray(self.cleans & (index.reshape(-1) < self.bridge.steps - 1), jnp.float32)

    def draw(self, drawer: Drawer, x: Images, index: Array, guess: Guess, noise: Draws) -> Draws:
        """Residuals from the posterior at x.

        The network is shown their posterior mean if they were white noise, or when cleaning if they were one
        value for the whole picture.
        """
        m, count = self.position(index), jnp.ones(())
        if self.cleans:
            weights = guess.scale / guess.scale.sum((1, 2), keepdims=True)
            count = 1 / jnp.square(weights).sum((1, 2), keepdims=True)
            x = jnp.broadcast_to((weights * x).sum((1, 2), keepdims=True), x.shape)
            noise = noise * (1 - self.cleaning(index)).reshape(-1, 1, 1, 1)
        shown = x / (1 - m + 2 * self.bridge.variance * m / count)
        drawn, state_gate, noise_gate = jnp.split(drawer(shown, index, noise), 3, -1)
        return drawn + state_gate * shown + (NOISE_GATE + noise_gate) * noise
