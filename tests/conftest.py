import atexit
import gc
import io
import logging
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "1")  # Or the first test to train would decide it.
if version("jaxlib").startswith("0.10."):  # XLA aborts at a flag that it does not know.
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1",
    )
if not os.environ.get("BBDM_TEST_CACHE"):  # The workers inherit it, and so share compiled programs.
    os.environ["BBDM_TEST_CACHE"] = tempfile.mkdtemp(prefix="bbdm-test-")
    atexit.register(shutil.rmtree, os.environ["BBDM_TEST_CACHE"], ignore_errors=True)
os.environ["BBDM_CACHE"] = os.environ["BBDM_TEST_CACHE"]

import pytest
from jaxtyping import install_import_hook

# The shapes in these modules' annotations are checked in tests, and only there.
install_import_hook(
    [
        f"bbdm_jax.networks.{name}"
        for name in ("conv", "discriminator", "layers", "norm", "unet", "vqgan", "winograd")
    ],
    "beartype.beartype",
)

SHARED = Path(__file__).resolve().parents[2] / "shared"
SLOW = ("workflows", "training", "system", "run")


def pytest_collection_modifyitems(items):
    """Slow files go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in SLOW)


def pytest_sessionfinish():
    """pytest's last collections would else visit every traced program."""
    gc.freeze()


@pytest.fixture(autouse=True)
def plain_logging():
    """Undo what an earlier test's command line did to the logger."""
    log = logging.getLogger("bbdm")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("bbdm_jax.run.checkpoints.PAUSES", (1e-3, 1e-3))


@pytest.fixture(scope="session", autouse=True)
def float32_on_every_cpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bbdm_jax.system.cores.have_bfloat16", lambda: False)
        yield


@pytest.fixture(scope="session", autouse=True)
def compile_once():
    from bbdm_jax.networks.kernels import library
    from bbdm_jax.system import parallel

    parallel.cache_compilations()
    library.start_loading()  # It decides once, so not while a test mocks hosts or devices.


@pytest.fixture(scope="module", autouse=True)
def compile_quickly(request):
    """Most tests take far longer to compile than to run."""
    import jax

    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("optimised"))


@pytest.fixture
def unoptimised():
    """For a test of few steps, in a module that is `optimised`."""
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def kernels():
    """Where the CPU kernels can be built, a failure to build them is an error."""
    from bbdm_jax.networks.kernels import library

    if not (library.start_loading() and shutil.which("cc")):
        pytest.skip("the CPU kernels need Linux, AVX2 and a C compiler")
    assert library.is_loaded()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference checkpoints, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED


@pytest.fixture
def bucket(monkeypatch):
    """gs:// paths, in memory."""
    from etils import epath
    from fsspec.implementations.memory import MemoryFileSystem

    class Bucket(MemoryFileSystem):
        @classmethod
        def _strip_protocol(cls, path):
            return str(path).removeprefix("gs://").strip("/")

        def info(self, path, **options):
            return super().info(path, **options) | {"mtime": 0}

        def _open(self, path, mode="rb", *given, **more):
            file = super()._open(path, mode, *given, **more)
            return io.BytesIO(file.getvalue()) if mode == "rb" else file  # Each reader has its own place.

    made = Bucket(skip_instance_cache=True)
    made.store, made.pseudo_dirs = {}, [""]
    monkeypatch.setattr(epath.backend.fsspec_backend, "_get_filesystem", lambda name: made)
    monkeypatch.setattr(epath.gpath, "_is_tf_installed", lambda: False)  # TensorFlow would bypass the mock.
    return made


@pytest.fixture
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
