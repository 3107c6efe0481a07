"""Diffusion from noise, conditioned on the source: the paper's CDE in pixels, and its LDM in latents."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bbdm_jax.bridge import diffusion, sampler
from bbdm_jax.bridge.schedule import index_at, position
from bbdm_jax.methods.denoiser import Denoiser, Network, Networks, TrainingExample
from bbdm_jax.methods.method import Images


class Diffusion(Denoiser):
    title = "Diffusion"

    def training_example(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> TrainingExample:
        m = position(self.times, index := index_at(time, self.bridge.steps), target)
        x = diffusion.marginal(target, m).draw(noise)
        kind, prediction = self.settings.diffusion.objective, networks.online(x, index)
        regression_target = diffusion.objective(kind, target, noise, m)
        return TrainingExample(
            prediction, regression_target, diffusion.predicted_target(kind, prediction, x, m), target
        )

    def predict_target(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        kind = self.settings.diffusion.objective
        return diffusion.predicted_target(kind, network(x, index), x, position(self.times, index, x))

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        sample = self.settings.sample
        indices = self.indices(steps)
        m = self.times[indices]
        n = np.append(m[1:], 0.0)
        etas = np.where(n > sample.carry_above, 0.0, sample.eta) if eta is None else np.full(steps, eta)
        return sampler.Plan(
            jnp.asarray(indices), diffusion.reverse_step(m, n, etas), jnp.zeros(()), jnp.ones(())
        )

    @property
    def predicts_noise(self) -> bool:
        return self.settings.diffusion.objective == "noise"

    @property
    def times(self) -> Float[np.ndarray, " T"]:
        return diffusion.times(self.bridge.steps, self.settings.diffusion.schedule)


METHOD = Diffusion
