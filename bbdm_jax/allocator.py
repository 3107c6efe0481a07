"""Keeping freed memory for reuse when computing on the CPU."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def reuse_large_blocks() -> None:
    """Stop glibc from mapping, and the kernel from zeroing, fresh pages for every call's working memory.

    This changes the whole process, so only the command line asks for it, before any thread starts.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # Only the main arena can hold blocks of any size.
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, -1)
