"""A bridge's distilled student, which gives one answer all along a noiseless walk."""

import functools

from jax import Array

from bbdm_jax.bridge import sampler
from bbdm_jax.bridge.consistency import consistency_target
from bbdm_jax.bridge.schedule import noisy_start, student_grid
from bbdm_jax.errors import UserError
from bbdm_jax.processes.bridge import BridgeProcess
from bbdm_jax.processes.process import Images, Lesson, Networks


class StudentProcess(BridgeProcess):
    @property
    def follows_teacher(self) -> bool:
        return self.settings.distill.teacher

    def lesson(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> Lesson:
        """The walk follows the teacher, or else heads for the true target, which is right on average."""
        index, x = self.point(target, source, time, noise, noisy_start(self.bridge) + 1)
        guide = self.denoise(networks.teacher, x, index, source) if networks.teacher else target
        itself = functools.partial(self.denoise, networks.frozen, source=source)
        wanted = consistency_target(
            self.bridge, itself, x, index, guide, source, self.settings.distill.intervals
        )
        predicted = self.predict(networks.learner, x, index, source)
        return Lesson(predicted, wanted, predicted, wanted)

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        if (self.settings.sample.eta if eta is None else eta) != 1:
            raise UserError("A distilled model always draws fresh noise between calls. Leave eta out.")
        return sampler.student_plan(self.bridge, student_grid(self.bridge, steps))
