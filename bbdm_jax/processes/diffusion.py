"""Diffusion from noise, given the source: the paper's CDE in pixels, and its LDM in latents."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bbdm_jax.bridge import diffusion, sampler
from bbdm_jax.bridge.schedule import grid
from bbdm_jax.processes.process import Images, Lesson, Network, Networks, Process


class DiffusionProcess(Process):
    def lesson(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> Lesson:
        kind, count = self.settings.diffusion.objective, self.bridge.steps
        index = jnp.minimum((time * count).astype(int), count - 1)
        m = self.position(index)
        x = diffusion.marginal(target, m).draw(noise)
        answer = networks.learner(x, index)
        wanted = diffusion.objective(kind, target, noise, m)
        return Lesson(answer, wanted, diffusion.predicted_target(kind, answer, x, m), target)

    def predict(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        kind = self.settings.diffusion.objective
        return diffusion.predicted_target(kind, network(x, index), x, self.position(index))

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        sample = self.settings.sample
        indices = grid(self.bridge.steps, steps, sample.grid)
        m = self.times[indices]
        n = np.append(m[1:], 0.0)
        etas = np.where(n > sample.carry_above, 0.0, sample.eta) if eta is None else np.full(steps, eta)
        return sampler.Plan(
            jnp.asarray(indices), diffusion.reverse_step(m, n, etas), jnp.zeros(()), jnp.ones(())
        )

    @property
    def answers_noise(self) -> bool:
        return self.settings.diffusion.objective == "noise"

    @property
    def times(self) -> Float[np.ndarray, " T"]:
        return diffusion.times(self.bridge.steps, self.settings.diffusion.schedule)

    def position(self, index: Array) -> Float[Array, "rows 1 1 1"]:
        """m at `index`, shaped to broadcast over images."""
        return jnp.asarray(self.times, jnp.float32)[index].reshape(-1, 1, 1, 1)


PROCESS = DiffusionProcess
