"""Building the kernels with the machine's C compiler, and handing them to XLA."""

import contextlib
import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import jax
import jaxlib

from bbdm_jax.errors import log

_HANDLERS = "convolve input_grad weight_grads dense dense_grads normalise norm_grads update global_norm"
_FOLDER = Path(__file__).parent
_FLAGS = ("-O2", "-shared", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@functools.cache
def start_loading() -> Future[ctypes.CDLL] | None:
    """Build or load the library in the background, if this CPU can use it.

    It is off with BBDM_KERNELS=plain, and on several hosts, which must all run the same program.
    """
    if os.environ.get("BBDM_KERNELS") == "plain" or jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    if not (units := _vector_units()):
        return None
    return ThreadPoolExecutor(1).submit(_load, units, jax.config.values["jax_compilation_cache_dir"])


@functools.cache
def is_loaded() -> bool:
    """Wait for the library, and register its handlers."""
    if not (loading := start_loading()):
        return False
    try:
        library = loading.result()
    except (OSError, ValueError) as error:
        log.warning(
            f"The CPU kernels are not in use ({error}), so this will take longer. They need gcc, or a C "
            "compiler named in $CC, and a $BBDM_CACHE that programs may run from. BBDM_KERNELS=plain does "
            "without them."
        )
        return False
    for name in _HANDLERS.split():
        jax.ffi.register_ffi_target(f"bbdm_{name}", jax.ffi.pycapsule(library[f"bbdm_{name}"]))
    return True


def _vector_units() -> tuple[str, ...]:
    """Compiler flags for the widest vector units that Linux reports. Empty below AVX2."""
    info = Path("/proc/cpuinfo")
    words = set(info.read_text().split()) if info.exists() else set()
    if not words >= {"avx2", "fma"}:
        return ()
    return ("-mfma", "-mavx512f", "-DLANES=16") if "avx512f" in words else ("-mfma", "-mavx2", "-DLANES=8")


def _load(units: tuple[str, ...], cache: str | None) -> ctypes.CDLL:
    """The library is kept beside JAX's compiled programs, if those are kept on a disk."""
    sources = b"".join(file.read_bytes() for file in sorted(_FOLDER.glob("*.[ch]")))
    digest = hashlib.sha256(sources + repr((_FLAGS, units, jaxlib.__version__)).encode()).hexdigest()
    kept = Path(cache, f"bbdm-kernels-{digest[:16]}.so").absolute() if cache else None
    if kept:
        with contextlib.suppress(OSError):  # It is not there, or was built for another system.
            if _is_intact(kept.read_bytes()):
                return ctypes.CDLL(str(kept))
    kept = kept if kept and os.access(kept.parent, os.W_OK) else None
    with tempfile.TemporaryDirectory(dir=kept.parent if kept else None) as folder:
        built = _build(units, Path(folder, "kernels.so"))
        return ctypes.CDLL(str(built.replace(kept) if kept else built))


def _build(units: tuple[str, ...], output: Path) -> Path:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    inputs = [f"-I{jax.ffi.include_dir()}", *map(str, sorted(_FOLDER.glob("*.c")))]
    command = [*compiler, *_FLAGS, *units, *inputs, "-o", str(output)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise OSError(f"{compiler[0]} failed: {errors[0] if errors else done.returncode}")
    code = output.read_bytes()
    output.write_bytes(code + hashlib.sha256(code).digest())
    return output


def _is_intact(library: bytes) -> bool:
    """Whether it ends with its own checksum, as `_build` left it. Loading a truncated one raises SIGBUS."""
    return hashlib.sha256(library[:-_CHECKSUM_BYTES]).digest() == library[-_CHECKSUM_BYTES:]
