"""Feed items one at a time to a compiled function that always sees full batches."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bbdm_jax.system import parallel

_PIXELS_PER_DEVICE = 1 << 21
_ITEMS_PER_DEVICE = 16
_OPEN_SHAPES = 8


class Batcher:
    """Groups items by shape, pads short batches, and hands the results to `sink(keys, results)`.

    A shape's batch size never changes, so `function` compiles once for each shape. `expected` is about
    how many items will come; it keeps a small set from being padded to a large batch.
    """

    def __init__(
        self, function: Callable[..., Any], sink: Callable[[list[Any], Any], None], expected: int
    ) -> None:
        self._function, self._sink = function, sink
        self._limit = min(_ITEMS_PER_DEVICE, max(1, math.ceil(expected / parallel.local_mesh().size)))
        self._waiting: dict[tuple[int, ...], list[tuple[Any, tuple[np.ndarray, ...]]]] = {}

    def add(self, key: Any, *arrays: np.ndarray) -> None:
        """The first array, whose last axis is channels, must determine the shapes of the others."""
        shape = arrays[0].shape
        self._waiting.setdefault(shape, []).append((key, arrays))
        if len(self._waiting[shape]) == self._batch_size(shape):
            self._run(shape)
        elif len(self._waiting) > _OPEN_SHAPES:
            self._run(next(iter(self._waiting)))

    def flush(self) -> None:
        for shape in list(self._waiting):
            self._run(shape)

    def _batch_size(self, shape: tuple[int, ...]) -> int:
        # The networks see channels other than RGB as separate images.
        pixels = math.prod(shape[:-1] if shape[-1] == 3 else shape)
        return min(self._limit, max(1, _PIXELS_PER_DEVICE // pixels)) * parallel.local_mesh().size

    def _run(self, shape: tuple[int, ...]) -> None:
        keys, items = zip(*self._waiting.pop(shape), strict=True)
        padded = items + items[-1:] * (self._batch_size(shape) - len(items))
        stacked = [np.stack(part) for part in zip(*padded, strict=True)]
        batch = jax.device_put(stacked, parallel.by_rows(parallel.local_mesh()))
        # Accelerators multiply in reduced precision by default, which would move the scores.
        with jax.default_matmul_precision("highest"):
            results = jax.device_get(self._function(*batch))
        self._sink(list(keys), jax.tree.map(lambda x: x[: len(keys)], results))
