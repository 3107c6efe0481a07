import os
import tempfile
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["BBDM_CACHE"] = os.environ.get("BBDM_TEST_CACHE") or tempfile.mkdtemp(prefix="bbdm-test-")

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference checkpoints, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference data is not beside the checkout")
    return SHARED
