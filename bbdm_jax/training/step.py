"""One optimizer step, over all devices, for any task."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Array

from bbdm_jax.config.schema import Settings
from bbdm_jax.methods.method import Batch, Randomness
from bbdm_jax.networks.params import Params
from bbdm_jax.networks.precision import as_multiplied, products_for
from bbdm_jax.system import compiling, parallel
from bbdm_jax.system.parallel import AXIS
from bbdm_jax.training import fused_update, optimizer

Outputs = dict[str, Array]
Rows = tuple[Batch, Randomness]


@dataclass(frozen=True)
class Task:
    """The objective that a stage trains on.

    Attributes:
        loss: (params, frozen, batch, randomness, late) -> each example's objective, and outputs with a row
            for each example. Outputs of rank 1 are logged; `loss` must be one of them.
        late_start: the step after which `late` is true, as when a discriminator joins. The two phases are
            compiled separately.
        after: (params, extra, outputs, key) -> params, extra and scalars to log. It makes updates that are
            not gradient steps, such as resetting unused codes.
        extra: the initial state of `after`.
        dtype: the networks' compute type. With float32, the loss and optimizer use full precision too.
    """

    loss: Callable[[Params, Any, Batch, Randomness, bool], tuple[Array, Outputs]]
    late_start: int | None = None
    after: Callable[[Params, Params, Outputs, Array], tuple[Params, Params, Outputs]] | None = None
    extra: Params = field(default_factory=dict)
    dtype: str = "float32"


class TrainState(NamedTuple):
    """`step` counts batches, so it is also the data position. `streak` counts skipped steps in a row."""

    step: Array
    params: Params
    optimizer: Any
    extra: Params
    skipped: Array
    streak: Array

    @property
    def ema(self) -> Params:
        return self.optimizer["ema"].weights


def new_state(task: Task, settings: Settings, params: Params) -> TrainState:
    step, skipped, streak = (jnp.zeros((), jnp.int32) for _ in range(3))
    extra = jax.tree.map(jnp.asarray, task.extra)
    return TrainState(step, params, optimizer.build(settings).init(params), extra, skipped, streak)


def state_shardings(state: TrainState, settings: Settings, mesh: Mesh) -> TrainState:
    """Weights, moments and the EMA are split over the devices if the settings say so."""
    whole = jax.tree.map(lambda _: parallel.replicated(mesh), state)
    split = jax.tree.map(lambda leaf: NamedSharding(mesh, _layout(leaf, settings, mesh)), state)
    return whole._replace(params=split.params, optimizer=split.optimizer)


def _layout(weight: Any, settings: Settings, mesh: Mesh) -> P:
    splits = settings.train.shard_optimizer and mesh.size > 1
    return parallel.split_spec(weight.shape, mesh) if splits else P()


def _randomness(key: Array, count: int) -> Randomness:
    """Keys and stratified times by position in the global batch, so the device count has no effect."""
    rows = jnp.arange(count)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, rows + 1)
    return Randomness(keys, (rows / count + jax.random.uniform(jax.random.fold_in(key, 0))) % 1, rows)


def _gradients(
    task: Task, settings: Settings, mesh: Mesh, params: Params, frozen: Any, rows: Rows, late: bool
) -> tuple[Params, Outputs]:
    """Each device sums over its micro-batches. The devices then exchange gradients once."""
    count = len(rows[1].keys)
    layouts = {name: _layout(weight, settings, mesh) for name, weight in params.items()}

    def on_device(own: Params, frozen: Any, rows: Rows) -> tuple[Params, Outputs]:
        params = _gathered(own, layouts, task.dtype)

        def share(params: Params, rows: Rows) -> tuple[Array, Outputs]:
            losses, outputs = task.loss(params, frozen, *rows, late)
            return losses.sum() / count, outputs

        def gradients(rows: Rows) -> tuple[Params, Outputs]:
            grads, outputs = jax.grad(share, has_aux=True)(params, rows)
            return optax.tree.cast(grads, jnp.float32), outputs

        def add(total: Params, rows: Rows) -> tuple[Params, Outputs]:
            grads, outputs = gradients(rows)
            return jax.tree.map(jnp.add, total, grads), outputs

        if settings.train.accumulate == 1:
            grads, outputs = gradients(rows)
        else:
            micro = jax.tree.map(lambda x: x.reshape(settings.train.accumulate, -1, *x.shape[1:]), rows)
            grads, outputs = jax.lax.scan(add, optax.tree.zeros_like(params, jnp.float32), micro)
            outputs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)
        if mesh.size == 1:  # XLA would copy every gradient to sum it with nothing.
            return grads, outputs
        return {name: _sum_over_devices(grad, layouts[name], mesh) for name, grad in grads.items()}, outputs

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(layouts, P(), P(AXIS)), out_specs=(layouts, P(AXIS)), check_vma=False
    )(params, frozen, rows)


def _gathered(own: Params, layouts: dict[str, P], dtype: str) -> Params:
    """All-gather the sharded weights, cast to the compute type first to save bandwidth."""
    parts = as_multiplied({name: own[name] for name in own if len(layouts[name])}, dtype)
    return own | {
        name: jax.lax.all_gather(part, AXIS, axis=len(layouts[name]) - 1, tiled=True)
        for name, part in parts.items()
    }


def _sum_over_devices(grad: Array, layout: P, mesh: Mesh) -> Array:
    """This device's shard of the summed gradient.

    CPUs use an all-reduce, because Gloo's reduce-scatter times out if a host is 30 s late.
    """
    if not len(layout):
        return jax.lax.psum(grad, AXIS)
    axis = len(layout) - 1
    if parallel.platform(mesh) != "cpu":
        return jax.lax.psum_scatter(grad, AXIS, scatter_dimension=axis, tiled=True)
    part = grad.shape[axis] // mesh.size
    return jax.lax.dynamic_slice_in_dim(jax.lax.psum(grad, AXIS), jax.lax.axis_index(AXIS) * part, part, axis)


def _only_if(condition: Array, change: Callable[..., Any], mesh: Mesh, *trees: Any) -> Any:
    """`change(*trees)` if `condition` holds, else the trees.

    A CPU uses `cond`, the only way it updates in place. A GPU uses `where`, since `cond` syncs with the host.
    """
    if parallel.platform(mesh) == "cpu":
        return jax.lax.cond(condition, change, lambda *kept: kept, *trees)
    return optax.tree.where(condition, change(*trees), trees)


def make_step(task: Task, settings: Settings, mesh: Mesh, shardings: TrainState, late: bool = False) -> Any:
    """The jitted (state, frozen, batch, per_step=None) -> (state, scalars). It donates the state.

    A step whose loss or gradient is not finite moves on to the next batch and changes nothing else.
    """
    platform = parallel.platform(mesh)

    @products_for(task.dtype)
    def step(
        state: TrainState, frozen: Any, batch: Batch, per_step: Any = None
    ) -> tuple[TrainState, Outputs]:
        key, after_key = jax.random.split(jax.random.fold_in(jax.random.key(settings.seed), state.step))
        randomness = _randomness(key, len(jax.tree.leaves(batch)[0]))
        grads, outputs = _gradients(task, settings, mesh, state.params, frozen, (batch, randomness), late)
        scalars = {name: rows.mean() for name, rows in outputs.items() if rows.ndim == 1}
        fused = fused_update.applies(settings, mesh, state.params, state.optimizer)
        scalars["gradient_norm"] = fused_update.global_norm(grads) if fused else optax.tree.norm(grads)
        scalars["learning_rate"] = rate = optimizer.learning_rate(settings, state.optimizer, per_step)

        def updated(params: Params, moments: Any) -> tuple[Params, Any]:
            transformation = optimizer.build(settings, per_step, platform)
            updates, moments = transformation.update(grads, moments, params, value=scalars["loss"])
            return optax.apply_updates(params, updates), moments  # type: ignore[return-value]

        finite = jnp.isfinite(scalars["loss"] + scalars["gradient_norm"])
        if fused:
            params, moments = fused_update.updated(
                settings, state.params, state.optimizer, grads, rate, finite
            )
        else:
            params, moments = _only_if(finite, updated, mesh, state.params, state.optimizer)
        extra = state.extra
        if task.after:
            *changed, more = task.after(params, extra, outputs, after_key)
            params, extra = optax.tree.where(finite, changed, [params, extra])
            scalars |= more
        streak = jnp.where(finite, 0, state.streak + 1)
        return TrainState(state.step + 1, params, moments, extra, state.skipped + ~finite, streak), scalars

    results = shardings, parallel.replicated(mesh)
    return compiling.jit(step, platform, donate_argnums=0, out_shardings=results)
