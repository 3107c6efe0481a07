"""A bridge's distilled student: a consistency model, whose prediction is constant along a trajectory."""

import functools

from jax import Array

from bbdm_jax.bridge import sampler
from bbdm_jax.bridge.consistency import consistency_target
from bbdm_jax.bridge.gaussians import marginal
from bbdm_jax.bridge.schedule import index_at, noisy_start, student_grid
from bbdm_jax.errors import UserError
from bbdm_jax.methods.bridge import BrownianBridge
from bbdm_jax.methods.denoiser import Networks, TrainingExample
from bbdm_jax.methods.method import Images


class Student(BrownianBridge):
    title = "Student"

    @property
    def needs_teacher(self) -> bool:
        return self.settings.distill.teacher

    def training_example(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> TrainingExample:
        """The step heads for the teacher's prediction, or else for the true target, which is unbiased."""
        index = index_at(time, noisy_start(self.bridge) + 1)
        x = marginal(target, source, self.position(index, target), self.bridge.variance).draw(noise)
        guide = self.denoise(networks.teacher, x, index, source) if networks.teacher else target
        itself = functools.partial(self.denoise, networks.stopped, source=source)
        regression_target = consistency_target(
            self.bridge, itself, x, index, guide, source, self.settings.distill.intervals
        )
        predicted = self.predict_target(networks.online, x, index, source)
        return TrainingExample(predicted, regression_target, predicted, regression_target)

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        if (self.settings.sample.eta if eta is None else eta) != 1:
            raise UserError("A distilled model always draws fresh noise between calls. Leave eta out.")
        return sampler.student_plan(self.bridge, student_grid(self.bridge, steps))
