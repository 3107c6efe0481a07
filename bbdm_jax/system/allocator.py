"""Keeping freed memory for reuse when computing on the CPU."""

import ctypes
import functools
import platform
from typing import Any

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX = -1, -2, -4
_THREAD_HEAP = 2**26  # A block larger than a thread's heap is mapped afresh all the same.
_COMPILED = "/jax/core/compile/backend_compile_duration"


def keep_freed_blocks() -> ctypes.CDLL | None:
    """Sets glibc's allocator and returns that library. Any other is left alone."""
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_TOP_PAD, _THREAD_HEAP)  # So that an empty heap is kept.
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)
    return libc


@functools.cache
def reuse_large_blocks() -> None:
    """Stop glibc from mapping, and the kernel from zeroing, fresh pages for every call's working memory.

    What loading and compiling leave behind is too scattered for reuse, so it is given back after each
    compilation. This changes the whole process, so only the command line asks for it, before JAX is imported.
    """
    if (libc := keep_freed_blocks()) is None:
        return

    def give_back(event: str, duration_secs: float, **_: Any) -> None:
        if event == _COMPILED:
            libc.malloc_trim(0)

    import jax  # Only now, as it starts threads.

    jax.monitoring.register_event_duration_secs_listener(give_back)
