"""The held-out loss, on noise and times that never change."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from bbdm_jax.networks.params import Params
from bbdm_jax.networks.precision import products_for
from bbdm_jax.system import compiling, parallel
from bbdm_jax.training.step import Batch, Draw, Task

_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly over [0, 1) for any count.


def make_validation(
    task: Task, mesh: Mesh, batches: Callable[[], Iterable[tuple[Batch, np.ndarray]]]
) -> Callable[[Params, Any], float]:
    """(params, frozen) -> the mean loss. `batches` yields this host's rows and indices, -1 for padding."""

    def on_device(params: Params, frozen: Any, batch: Batch, indices: Array) -> Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.maximum(indices, 0))
        with products_for(task.dtype):
            _, outputs = task.loss(params, frozen, batch, Draw(keys, (0.5 + indices * _GOLDEN) % 1), False)
        sums = jnp.stack([jnp.where(indices >= 0, outputs["loss"], 0).sum(), (indices >= 0).sum()])
        return jax.lax.psum(sums, parallel.AXIS)

    rows = P(parallel.AXIS)
    add_up = compiling.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=(P(), P(), rows, rows), out_specs=P(), check_vma=False),
        parallel.platform(mesh),
    )

    def validate(params: Params, frozen: Any) -> float:
        sums = [add_up(params, frozen, *parallel.place_rows(batch, mesh)) for batch in batches()]
        total, count = np.array(jax.device_get(sums), np.float64).sum(0)
        return float(total / count)

    return validate
