"""The validation loss, computed with fixed noise and times so that checkpoints can be compared."""

from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from bbdm_jax.methods.method import Batch, Randomness
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.precision import products_for
from bbdm_jax.system import compiling, parallel
from bbdm_jax.training.step import Task

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly over [0, 1) for any count.
ValidationBatch = tuple[Batch, np.ndarray]


class Validation:
    """`batches` yields this host's rows and their indices, -1 for padding."""

    def __init__(self, task: Task, mesh: Mesh, batches: Callable[[], Iterable[ValidationBatch]]) -> None:
        self._mesh, self._batches, self._loss_sums = mesh, batches, _loss_sums(task, mesh)
        self._compiling: list[futures.Future[Any]] = []

    def __call__(self, params: Params, frozen: Any) -> float:
        """The mean loss."""
        futures.wait(self._compiling)  # If that failed, so will the call.
        sums = [self._loss_sums(params, frozen, *self._placed(batch)) for batch in self._batches()]
        total, count = np.array(jax.device_get(sums), np.float64).sum(0)
        return float(total / count)

    def compile_on(self, pool: futures.Executor, params: Params, frozen: Any, batch: ValidationBatch) -> None:
        """Compile in the background on a single CPU host, whose cores idle while the step is traced."""
        if parallel.platform(self._mesh) == "cpu" and jax.process_count() == 1:
            self._compiling.append(
                pool.submit(self._loss_sums.lower(params, frozen, *self._placed(batch)).compile)
            )

    def _placed(self, batch: ValidationBatch) -> Any:
        return parallel.place_rows(batch, self._mesh)


def _loss_sums(task: Task, mesh: Mesh) -> Any:
    """The jitted (params, frozen, batch, indices) -> the sum of the losses, and their count."""

    def on_device(params: Params, frozen: Any, batch: Batch, indices: Array) -> Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.maximum(indices, 0))
        with products_for(task.dtype):
            _, outputs = task.loss(
                params, frozen, batch, Randomness(keys, (0.5 + indices * _GOLDEN) % 1), False
            )
        sums = jnp.stack([jnp.where(indices >= 0, outputs["loss"], 0).sum(), (indices >= 0).sum()])
        return jax.lax.psum(sums, parallel.AXIS)

    rows = P(parallel.AXIS)
    return compiling.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=(P(), P(), rows, rows), out_specs=P(), check_vma=False),
        parallel.platform(mesh),
    )
