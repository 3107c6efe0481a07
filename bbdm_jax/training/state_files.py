"""A training state as a checkpoint's flat dictionary, and back."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from etils import epath
from jax.sharding import Mesh

from bbdm_jax.config.schema import Settings
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params
from bbdm_jax.run import checkpoints
from bbdm_jax.system import compiling, parallel
from bbdm_jax.training.step import Task, TrainState, new_state, state_shardings

_EMA_PATH = "optimizer.ema.weights."


def flatten(state: TrainState) -> dict[str, Any]:
    """Arrays by dotted path, in the tree's order. The EMA's names begin with `checkpoints.EMA`."""
    names_and_leaves = (
        (jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for path, leaf in jax.tree.leaves_with_path(state)
    )
    return {name.replace(_EMA_PATH, checkpoints.EMA): leaf for name, leaf in names_and_leaves}


def restore_or_start(
    folder: epath.Path, task: Task, settings: Settings, mesh: Mesh, initial: Callable[[], Params]
) -> tuple[TrainState, TrainState]:
    """The newest intact state in `folder`, or a fresh one, placed on the mesh; and its shardings."""
    start = functools.partial(new_state, task, settings)
    with parallel.failing_together():
        found = checkpoints.read_newest(folder)
    if len(set(parallel.gather_objects(found and found[0]))) > 1:
        raise UserError(
            f"The hosts see different checkpoints in {folder}. Use a workdir that all of them share."
        )
    if found is None:
        params = initial()
        shardings = state_shardings(jax.eval_shape(start, params), settings, mesh)
        params = parallel.place(params, shardings.params)
        make = compiling.jit(start, parallel.platform(mesh), donate_argnums=0, out_shardings=shardings)
        return make(params), shardings

    step, arrays = found
    params = {name.removeprefix("params."): w for name, w in arrays.items() if name.startswith("params.")}
    abstract = jax.eval_shape(start, params)
    if missing := sorted(set(flatten(abstract)) - set(arrays)):
        raise UserError(
            f"Checkpoint {folder / str(step)} has no {missing[0]}, which this optimizer needs. "
            "Resume it with the optax version that trained it."
        )
    if parallel.is_lead():
        checkpoints.quarantine(folder, after=step)
    parallel.barrier("restored")
    state = jax.tree.unflatten(jax.tree.structure(abstract), [arrays[name] for name in flatten(abstract)])
    shardings = state_shardings(abstract, settings, mesh)
    return parallel.place(state, shardings), shardings
