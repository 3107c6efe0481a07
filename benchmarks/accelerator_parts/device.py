"""What there is to run on."""

import os
import platform
from importlib.metadata import version

import jax
from accelerator import Options
from speed import processor

from accelerator_parts import Findings
from bbdm_jax.system import cores

_USUAL_SHARE = 0.75  # Of a GPU's memory, that JAX takes.


def run(options: Options) -> Findings:
    device = jax.local_devices()[0]
    share = float(os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION", _USUAL_SHARE))
    limit = (device.memory_stats() or {}).get("bytes_limit", 0)
    yield "platform", device.platform
    yield "kind", device.device_kind
    yield "count", jax.local_device_count()
    yield "bytes", round(limit / share) if device.platform == "gpu" else limit
    yield "compute_capability", getattr(device, "compute_capability", None)
    yield "runtime", device.client.platform_version
    yield "processor", processor()
    yield "cores", cores.available()
    names = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint")
    yield "versions", {"python": platform.python_version()} | {name: version(name) for name in names}
