"""Joining the hosts of a job, however it was launched."""

import os
import re

import jax
import numpy as np

from bbdm_jax.errors import UserError
from bbdm_jax.system import parallel

HEARTBEAT_SECONDS = 60


def join_hosts(coordinator: str = "", processes: int | None = None, process: int | None = None) -> None:
    """Join the job's other hosts: those named, or else those that Slurm or Cloud TPU describe."""
    given = [bool(coordinator), processes is not None, process is not None]
    if any(given) and not all(given):
        raise UserError("Give --coordinator, --num_processes and --process_id together, or none of them.")
    if processes is not None and process is not None and not 0 <= process < processes:
        raise UserError(f"--process_id is {process}. Make it from 0 to {processes - 1}.")
    if coordinator and not coordinator.rpartition(":")[2].isdigit():
        raise UserError(f"--coordinator is {coordinator!r}. Give HOST:PORT, such as node0:8476.")
    timeout = int(os.environ.get("BBDM_HEARTBEAT_SECONDS", HEARTBEAT_SECONDS))
    jax.config.update("jax_enable_preemption_service", False)  # The training loop handles SIGTERM itself.
    try:
        jax.distributed.initialize(
            coordinator or None,
            processes,
            process,
            local_device_ids=None if coordinator else _own_gpus(),
            cluster_detection_method="deactivate" if coordinator else None,
            heartbeat_timeout_seconds=timeout,
        )
    except ValueError as error:
        raise UserError(
            f"The other hosts were not found ({error}). Give --coordinator, --num_processes and --process_id."
        ) from error
    if jax.default_backend() == "cpu":
        _connect_cpus()


def _own_gpus() -> list[int] | None:
    """Which of the GPUs that this task can see are its own. None leaves the choice to JAX.

    JAX takes the one numbered like the task, but a scheduler that binds GPUs shows each task only its own,
    numbered from 0.
    """
    task = os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK") or os.environ.get("SLURM_LOCALID")
    visible = len(re.findall(r"[^,\s]+", os.environ.get("CUDA_VISIBLE_DEVICES", "")))
    if not task or not visible or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    asked = re.findall(r"(?:^|[:,])(\d+)(?=,|$)", os.environ.get("SLURM_GPUS_PER_TASK", ""))  # 2, or a100:2
    each = min(sum(map(int, asked)) or 1, visible)
    return [(int(task) * each + k) % visible for k in range(each)]


def _connect_cpus() -> None:
    """Connect the hosts and their devices now. Gloo waits only 30 s at a group's first collective."""
    mesh = parallel.global_mesh()
    parallel.barrier("joined")
    ones = parallel.place(np.ones(mesh.size, np.float32), parallel.by_rows(mesh))
    parallel.over_rows(lambda x: jax.lax.psum(x, parallel.AXIS), mesh, shared=0)(ones).block_until_ready()


def require_one_host() -> None:
    """A TPU slice joins its chips by itself, but checkpoints need the hosts to have joined as well."""
    if jax.process_count() > 1 and not jax.distributed.is_initialized():
        raise UserError(f"This is one of {jax.process_count()} hosts. Add --distributed on all of them.")


def launched_on_many_hosts() -> bool:
    """Whether the environment describes a job of several hosts. It asks no server."""
    slurm_tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))
    return slurm_tasks > 1 or "," in os.environ.get("TPU_WORKER_HOSTNAMES", "")
