"""The Brownian bridge of the paper."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bbdm_jax.bridge import objectives, sampler
from bbdm_jax.bridge.gaussians import marginal
from bbdm_jax.bridge.schedule import grid, times
from bbdm_jax.errors import log
from bbdm_jax.processes.process import Images, Lesson, Network, Networks, Process


class BridgeProcess(Process):
    def lesson(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> Lesson:
        """The paper's Algorithm 1: draw a point on the bridge, and regress the objective there."""
        index, x = self.point(target, source, time, noise, self.bridge.steps)
        m, answer = self.position(index), self.ask(networks.learner, x, index, source)
        wanted = objectives.objective(self.bridge, x, target, source, noise, m)
        return Lesson(answer, wanted, objectives.predicted_target(self.bridge, answer, x, source, m), target)

    def predict(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        answer = self.ask(network, x, index, source)
        return objectives.predicted_target(self.bridge, answer, x, source, self.position(index))

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        sample, blind = self.settings.sample, self.settings.model.source == "none"
        carry_above = sample.carry_above if eta is None and not blind else 1.0
        eta = sample.eta if eta is None else eta
        if eta < 1 and blind:
            log.warning(
                "eta below 1 is exact only for a network that sees the source, and this one does not. "
                "Its outputs may drift from the targets' distribution; eta=1 is safe."
            )
        return sampler.plan(self.bridge, grid(self.bridge.steps, steps, sample.grid), eta, carry_above)

    @property
    def answers_noise(self) -> bool:
        return self.bridge.objective == "noise"

    def point(
        self, target: Images, source: Images, time: Array, noise: Images, indices: int
    ) -> tuple[Array, Images]:
        """One of the first `indices` time indices for each pair, and the state there."""
        index = jnp.minimum((time * indices).astype(int), indices - 1)
        return index, marginal(target, source, self.position(index), self.bridge.variance).draw(noise)

    def position(self, index: Array) -> Float[Array, "rows 1 1 1"]:
        """m at `index`, shaped to broadcast over images."""
        return jnp.asarray(times(self.bridge), jnp.float32)[index].reshape(-1, 1, 1, 1)

    def ask(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        """The network's answer to the objective."""
        return network(objectives.network_input(self.bridge, x, source, self.position(index)), index)


PROCESS = BridgeProcess
