"""Setting up a process for a long computation, as the command line does."""

import contextlib
from collections.abc import Iterator

import jax

from bbdm_jax.system import allocator, cores, parallel


@contextlib.contextmanager
def tuned() -> Iterator[None]:
    """The allocator is put back afterwards. JAX keeps its cache, and any spare devices."""
    with allocator.reusing_large_blocks():
        parallel.cache_compilations()
        if not jax.distributed.is_initialized():
            cores.make_spare_devices()
        yield
