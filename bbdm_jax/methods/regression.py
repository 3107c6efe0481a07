"""The regression baseline: one call from the source to the target, trained with L1 alone."""

import jax.numpy as jnp
from jax import Array

from bbdm_jax.bridge import sampler
from bbdm_jax.methods.denoiser import Denoiser, Network, Networks, TrainingExample
from bbdm_jax.methods.method import Images


class Regression(Denoiser):
    title, distance, perceptual = "Regression", "l1", 0.0

    def training_example(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> TrainingExample:
        prediction = networks.online(source, jnp.zeros(1, int))
        return TrainingExample(prediction, target, prediction, target)

    def predict_target(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        return network(source, index)

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        return sampler.jump()

    def calls(self, steps: int) -> int:
        return 1

    def has_samples(self, steps: int) -> bool:
        return False


METHOD = Regression
