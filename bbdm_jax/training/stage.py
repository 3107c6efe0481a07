"""What the training loop is given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from etils import epath
from jax.sharding import Mesh

from bbdm_jax import parallel
from bbdm_jax.data import pipeline
from bbdm_jax.networks.params import Params
from bbdm_jax.training.step import StepSpec, Task


@dataclass(frozen=True)
class Stage:
    """One network's training, in its own folder. `preview(weights, step)` runs on the lead host."""

    title: str
    folder: epath.Path
    task: Task
    spec: StepSpec
    initial: Callable[[], Params]
    frozen: Any
    train: pipeline.Source
    validation: pipeline.Source
    batch_size: int
    log_every: int
    checkpoint_every: int
    max_bad_steps: int
    preview: Callable[[Params, int], None] | None = None
    profile: bool = False
    parameters: float = math.inf

    @property
    def mesh(self) -> Mesh:
        return parallel.training_mesh(self.parameters, self.batch_size // self.spec.accumulate)
