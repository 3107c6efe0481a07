"""Virtual TPU slices, to compile for without the hardware. JAX is imported only when needed."""

import importlib.util
import os
import re
from typing import Any

from bbdm_jax.errors import UserError

_OFFLINE = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-8",  # libtpu requires a value; the topology overrides it.
    "TPU_WORKER_HOSTNAMES": "localhost",
}
_EXAMPLES = "such as v5e:2x4, v5e:8x8, v6e:4x4 or v4:2x2x4"


def prepare(topology: str) -> None:
    """Keep JAX off any real TPU, and the TPU library off the metadata server. Call it before JAX starts."""
    if not re.fullmatch(r"\w+:[1-9]\d*(x[1-9]\d*){1,2}", topology):
        raise UserError(f"--topology is {topology!r}. Give a TPU version and a shape, {_EXAMPLES}.")
    if importlib.util.find_spec("libtpu") is None:
        raise UserError(
            "--topology needs the TPU compiler, which runs without a TPU on x86-64 Linux. Install it with "
            "`pip install 'jax[tpu]'`, best in an environment of its own. Without --topology, the plan is "
            "for this machine's devices."
        )
    os.environ.update(_OFFLINE)
    os.environ.setdefault("ALLOW_MULTIPLE_LIBTPU_LOAD", "1")  # No chip is opened, so none needs its lock.


def devices(topology: str) -> list[Any]:
    from jax.experimental import topologies

    # On these, JAX takes a chip's two cores as one device.
    options = {"chip_config_name": "megacore"} if topology.startswith(("v4:", "v5p:")) else {}
    try:
        return list(topologies.get_topology_desc(topology, "tpu", **options).devices)
    except RuntimeError as error:
        reason = str(error).split("\n")[0][:200]
        raise UserError(
            f"The TPU compiler has no slice {topology} ({reason}). Try one {_EXAMPLES}."
        ) from error
