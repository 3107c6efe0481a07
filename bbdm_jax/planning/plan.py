"""`plan`: what a config needs on some devices, as JSON and as a table."""

import dataclasses
import logging
import os
from typing import Any

import jax
from etils import epath
from ml_collections import ConfigDict

from bbdm_jax import config as configs
from bbdm_jax import parallel, specs
from bbdm_jax.data import paths, shapes
from bbdm_jax.data.examples import survey
from bbdm_jax.data.pairs import open_dataset
from bbdm_jax.planning import programs, slices
from bbdm_jax.planning.costs import measure

log = logging.getLogger("bbdm")
ASSUMED_SIZE = 256
ASSUMED_CHANNELS = 3


def plan(
    config: ConfigDict,
    topology: str | None = None,
    channels: tuple[int, int] | None = None,
    only: str | None = None,
    hlo_folder: epath.Path | None = None,
) -> dict[str, Any]:
    """Compile for a TPU slice, or else for this host's devices. `only` is `train` or `sample`.

    The top-level `fits` and `bytes_per_device` are those of the most demanding program.
    """
    specs.validate(config)
    devices = slices.devices(topology) if topology else jax.local_devices()
    platform, mesh = devices[0].platform, parallel.mesh_of(devices)
    config, channels, assumptions = _described(config, channels)
    run = programs.weightless_run(config, channels, mesh, platform)
    wanted: list[programs.Program] = []
    if only != "sample":
        wanted += programs.training_programs(run, mesh)
    if only != "train":
        wanted += programs.sampling_programs(run, parallel.mesh_of(devices[:1]), platform)
    hlo_files = {program.name: hlo_folder / f"{program.name}.hlo.txt" for program in wanted if hlo_folder}
    for hlo_file in hlo_files.values():
        paths.require_replaceable(str(hlo_file), "--hlo", lambda file: file.read(10) == b"HloModule ")
    capacity, costs = None if topology else _capacity(devices), {}
    for program in wanted:
        log.info(f"Compiling `{program.name}` for {len(devices)} x {devices[0].device_kind}.")
        costs[program.name] = measure(program, capacity, hlo_files.get(program.name))
    return {
        "config": config.name,
        "topology": topology,
        "device_kind": devices[0].device_kind,
        "devices": len(devices),
        "precision": run.config.precision,
        "size": config.data.size,
        "channels": list(channels),
        "batch_size": run.config.train.batch_size,
        "sample_steps": config.sample.steps,
        "fits": all(cost.fits for cost in costs.values()),
        "bytes_per_device": max((cost.bytes_per_device or 0 for cost in costs.values()), default=0),
        "programs": {name: dataclasses.asdict(cost) for name, cost in costs.items()},
        "assumptions": assumptions,
    }


def _described(
    config: ConfigDict, channels: tuple[int, int] | None
) -> tuple[ConfigDict, tuple[int, int], list[str]]:
    """The config with a size, the channels, and what had to be assumed. Only a user's own folder is read."""
    size, assumptions = config.data.size, []
    if config.data.path and (size == "auto" or not channels):
        spec = specs.data_spec(config)
        data, source, target = survey(open_dataset(spec), spec)
        size, channels = data.size, channels or (source.channels, target.channels)
    if size == "auto":
        size = str(shapes.SIZE if config.data.dataset == "shapes" else ASSUMED_SIZE)
        assumptions.append(f"Images are taken to be {size}x{size}; --config.data.size changes that.")
    if not channels:
        channels = (ASSUMED_CHANNELS, ASSUMED_CHANNELS)
        assumptions.append(f"Images are taken to have {ASSUMED_CHANNELS} channels; --channels changes that.")
    if config.vqgan.checkpoint:
        assumptions.append(f"{config.vqgan.checkpoint} is not read: it is taken to match the vqgan.* keys.")
    return configs.override(config, {"data.size": size}), channels, assumptions


def _capacity(devices: list[Any]) -> int:
    """CPU devices share the machine's memory."""
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // len(devices)


def table(found: dict[str, Any]) -> str:
    def figure(value: float | None, unit: float) -> str:
        return "-" if value is None else f"{value / unit:,.{3 if 0 < value < unit else 2}f}"

    rows = [["program", "images", "fits", "GiB/device", "GFLOP/device", "collective MiB", "estimated ms"]]
    units = {"bytes_per_device": 2**30, "flops": 1e9, "collective_bytes": 2**20, "estimated_seconds": 1e-3}
    for name, cost in found["programs"].items():
        figures = [figure(cost[key], unit) for key, unit in units.items()]
        rows.append([name, str(cost["images"]), "yes" if cost["fits"] else "NO", *figures])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        f"{found['config']} on {found['devices']} x {found['device_kind']}: {found['precision']}, "
        f"data.size={found['size']}, train.batch_size={found['batch_size']}",
        *("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows),
        "These are the compiler's estimates, not measurements; its time is a best case.",
    ]
    if "sample" in found["programs"]:
        lines.append(f"`sample` is a walk of {found['sample_steps']} steps. Each device samples on its own.")
    lines += found["assumptions"]
    lines += [f"{name}: {cost['refusal']}" for name, cost in found["programs"].items() if cost["refusal"]]
    return "\n".join(lines)
