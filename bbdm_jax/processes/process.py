"""What every process provides. Training, translation and planning know nothing else of it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bbdm_jax.bridge.sampler import Plan
from bbdm_jax.bridge.schedule import Bridge
from bbdm_jax.errors import UserError

Images = Float[Array, "n h w c"]
Network = Callable[[Images, Array], Images]
"""The U-Net: (what it is shown, one time index or one for each example) -> its answer.

If the model sees the source, that is already bound in.
"""


class Networks(NamedTuple):
    """The one that learns, the same without gradients, and the teacher if the process follows one."""

    learner: Network
    frozen: Network
    teacher: Network | None


class Lesson(NamedTuple):
    """The loss draws `answer` to `wanted`. A perceptual term draws the picture `predicted` to `goal`."""

    answer: Images
    wanted: Images
    predicted: Images
    goal: Images


@dataclass(frozen=True)
class Process(abc.ABC):
    """`settings` are the run's, which this layer reads by name. `latent` is whether it works in latents."""

    settings: Any
    latent: bool
    draws: ClassVar[bool] = True
    """Whether it draws samples. If not, it gives each source's one answer in one call."""
    estimates: ClassVar[bool] = False
    """Whether a network of its own first estimates the target, and the walk covers only the rest."""

    @abc.abstractmethod
    def lesson(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> Lesson:
        """Draw a training point for each pair, from its `time` in [0, 1) and its unit `noise`."""

    @abc.abstractmethod
    def predict(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        """The target that the network predicts from the state x."""

    @abc.abstractmethod
    def plan(self, steps: int, eta: float | None) -> Plan:
        """A walk of `calls(steps)` network calls. `eta` is the user's, if any."""

    def estimate_plan(self) -> Plan:
        """One call with no noise, whose prediction is the end: the mean of all that it might draw."""
        if self.answers_noise:
            raise UserError(
                "This run's objective is `noise`, so its first call says nothing of the target and it has "
                "no estimate. Take the mean of samples: --samples=8 --summary."
            )
        return self.plan(1, None)._replace(start_noise=jnp.zeros(()))

    @property
    def answers_noise(self) -> bool:
        return False

    @property
    def title(self) -> str:
        return type(self).__module__.rpartition(".")[2].capitalize()

    @property
    def loss(self) -> str:
        return self.settings.train.loss

    @property
    def loss_title(self) -> str:
        return self.loss.upper()

    @property
    def perceptual(self) -> float:
        """The weight of LPIPS. Latents are not pictures, so they have none."""
        return 0.0 if self.latent else self.settings.train.perceptual

    def calls(self, steps: int) -> int:
        """How many network calls a walk makes that may take `steps`."""
        return steps if self.draws else 1

    @property
    def follows_teacher(self) -> bool:
        return False

    @property
    def bridge(self) -> Bridge:
        """The time indices and the noise. Latents vary as much from one to the next as overall."""
        scale = {"spread": 1.0, "detail": 1.0} if self.latent else {}
        own = self.settings.bridge
        return Bridge(own.steps, own.variance, own.schedule, own.objective, **scale)

    @property
    def clips(self) -> bool:
        return self.settings.sample.clip and not self.latent

    def denoise(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        """The predicted target as a walk takes it: for pixels, within the training range."""
        target = self.predict(network, x, index, source)
        return jnp.clip(target, -1, 1) if self.clips else target
