"""The usual baseline: one call from the source to the target, trained with L1 alone."""

import jax.numpy as jnp
from jax import Array

from bbdm_jax.bridge import sampler
from bbdm_jax.processes.process import Images, Lesson, Network, Networks, Process


class RegressionProcess(Process):
    draws = False

    @property
    def loss(self) -> str:
        return "l1"

    @property
    def perceptual(self) -> float:
        return 0.0

    def lesson(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> Lesson:
        answer = self.predict(networks.learner, source, jnp.zeros(1, int), source)
        return Lesson(answer, target, answer, target)

    def predict(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        return network(source, index)

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        return sampler.jump()


PROCESS = RegressionProcess
