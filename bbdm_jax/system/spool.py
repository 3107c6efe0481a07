"""An array that is too large for memory."""

import math
import mmap
import os
import tempfile
from typing import Any

import numpy as np


class Spool:
    """An array in an anonymous temporary file, which is deleted when the process ends."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, folder: str | None) -> None:
        self.shape, self.dtype = shape, dtype
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        size = math.prod(shape) * dtype.itemsize
        if hasattr(os, "posix_fallocate"):  # A full disk is an error now, and not a crash later.
            os.posix_fallocate(self._file.fileno(), 0, size)
        self._file.truncate(size)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self.mapped()[index])

    def mapped(self) -> np.ndarray:
        """A memory map of the whole array. Touched pages count as process memory while it is alive."""
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0), self.dtype).reshape(self.shape)

    def close(self) -> None:
        self._file.close()
