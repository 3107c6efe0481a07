"""Networks as a spec and a flat dictionary of weights, which is what optimizers and files hold."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from flax import nnx

Params = dict[str, Any]
"""Arrays by dotted path, such as `middle.0.conv1.kernel`."""

Rng = np.random.Generator | None
"""Draws initial weights; None leaves them abstract. NumPy draws them because JAX would compile a program
for each shape, which takes longer than a short training."""

Network = TypeVar("Network", bound=nnx.Module, covariant=True)


class Spec(Protocol[Network]):
    """A hashable description of a network."""

    def build(self, rng: Rng) -> Network: ...

    def __hash__(self) -> int: ...


def _flat(state: nnx.State) -> Params:
    return {".".join(map(str, path)): leaf.get_value() for path, leaf in nnx.to_flat_state(state)}


@functools.cache
def _abstract(spec: Spec[Any]) -> tuple[Any, nnx.State]:
    return nnx.split(spec.build(None))


def shapes(spec: Spec[Any]) -> Params:
    """The weights' shapes and types, without making them."""
    return {name: jax.ShapeDtypeStruct(w.shape, w.dtype) for name, w in _flat(_abstract(spec)[1]).items()}


def initial(spec: Spec[Any], seed: int) -> Params:
    return _flat(nnx.state(spec.build(np.random.default_rng(seed))))


def bind(spec: Spec[Network], params: Mapping[str, Any]) -> Network:
    """The network of `spec` holding `params`. Other networks' entries are ignored."""
    graph, state = _abstract(spec)
    filled = [
        (path, nnx.Param(jax.numpy.asarray(params[".".join(map(str, path))])))
        for path, _ in nnx.to_flat_state(state)
    ]
    return nnx.merge(graph, nnx.from_flat_state(filled))


def joined(models: Sequence[Params]) -> Params:
    """Several models' weights in one dictionary, under `K/NAME`."""
    return {f"{k}/{name}": weight for k, weights in enumerate(models) for name, weight in weights.items()}


def separated(weights: Params) -> list[Params]:
    """Undoes `joined`. One model's own dictionary is returned as it is."""
    models: dict[int, Params] = {}
    for key, weight in weights.items():
        if "/" in key:
            number, name = key.split("/")
            models.setdefault(int(number), {})[name] = weight
    return [models[k] for k in sorted(models)] or [weights]


def count(params: Params) -> int:
    return sum(leaf.size for leaf in params.values())


def equal(a: Params, b: Params) -> bool:
    return a.keys() == b.keys() and all(np.array_equal(a[name], b[name], equal_nan=True) for name in a)


def digest(description: str, *weights: Params) -> str:
    """A hash of the spec and of every weight."""
    hashed = hashlib.sha256(description.encode())
    for params in weights:
        for name in sorted(params):
            hashed.update(np.asarray(params[name]).tobytes())
    return hashed.hexdigest()[:32]
