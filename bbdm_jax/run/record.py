"""Facts about a training that no setting holds, which the run stores for a report's methods."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import jax

from bbdm_jax.data.examples import Examples
from bbdm_jax.data.pairs import Dataset
from bbdm_jax.system import parallel

_PACKAGES = {"bbdm-jax": "bbdm-jax", "JAX": "jax", "Flax": "flax", "Optax": "optax", "NumPy": "numpy"}


def of(dataset: Dataset, divisions: Sequence[tuple[Examples, Examples]], dtype: str) -> dict[str, Any]:
    """Counts and versions, and no name or path. `divisions` are as in `Setup`."""
    cases, validation = dataset.train.cases, divisions[0][1]
    return {
        "cases": len(cases),
        "groups": len({case.group for case in cases}),
        "volumes": dataset.volumes,
        "validation_pairs": len(validation),
        "validation": "apart" if validation.indices else "spare" if dataset.has_spare_split else "reported",
        "dtype": dtype,
        "devices": f"{parallel.global_mesh().size} x {jax.devices()[0].device_kind}",
        "software": software(),
    }


def software() -> str:
    installed = {name: next(iter(metadata.distributions(name=key)), None) for name, key in _PACKAGES.items()}
    versions = [f"{name} {found.version}" for name, found in installed.items() if found]
    return ", ".join([*versions, f"Python {platform.python_version()}"])
