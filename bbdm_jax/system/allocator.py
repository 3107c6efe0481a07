"""Keeping freed memory for reuse when computing on the CPU."""

import contextlib
import ctypes
import functools
import platform
from collections.abc import Iterator
from typing import Any

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -2, -3, -4
_THREAD_HEAP = 2**26  # A block larger than a thread's heap is mapped afresh all the same.
_KEEPING = {_M_TOP_PAD: _THREAD_HEAP, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1}
_DEFAULTS = {_M_TOP_PAD: 2**17, _M_MMAP_MAX: 2**16, _M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**26}
"""glibc's defaults. It raises the thresholds as far as these by itself, but not once one has been set."""
_COMPILED = "/jax/core/compile/backend_compile_duration"

_keeping = False


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def keep_freed_blocks(keep: bool = True) -> None:
    """Sets glibc's allocator. Any other is left alone."""
    global _keeping
    if libc := _glibc():
        for option, value in (_KEEPING if keep else _DEFAULTS).items():
            libc.mallopt(option, value)
        libc.malloc_trim(0)
        _keeping = keep


@contextlib.contextmanager
def reusing_large_blocks() -> Iterator[None]:
    """Stop glibc from mapping, and the kernel from zeroing, fresh pages for every call's working memory.

    What loading and compiling leave behind is too scattered for reuse, so it is given back after each
    compilation. This changes the whole process, until the block ends.
    """
    kept = _keeping
    keep_freed_blocks()
    _trim_after_compiling()
    try:
        yield
    finally:
        keep_freed_blocks(kept)


@functools.cache
def _trim_after_compiling() -> None:
    def give_back(event: str, duration_secs: float, **_: Any) -> None:
        if event == _COMPILED and _keeping and (libc := _glibc()):
            libc.malloc_trim(0)

    import jax  # Only once the allocator is set, as it starts threads.

    jax.monitoring.register_event_duration_secs_listener(give_back)
