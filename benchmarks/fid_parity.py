"""Compare the Inception features and the Frechet distance with pytorch-fid's, on random weights.

    pip install torch && pip install --no-deps --target=/tmp/peers pytorch-fid==0.3.0 torchvision
    python benchmarks/fid_parity.py /tmp/peers [--weights=pt_inception-2015-12-05-6726825d.pth]

Only torchvision's pure-Python models/inception.py is loaded, so its build need not match torch's.
Exits non-zero if the two disagree.
"""

import argparse
import importlib
import sys
import tempfile
import types
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import torch

from bbdm_jax.evaluation.distances import Moments, frechet_distance
from bbdm_jax.interop.inception_weights import load_inception
from bbdm_jax.networks import inception

TOLERANCE = 1e-3


def import_pytorch_fid(folder: Path) -> None:
    """Make pytorch-fid importable, over a torchvision that holds the Inception module alone."""
    sys.path.append(str(folder))
    for name in ("torchvision", "torchvision.models"):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(folder.joinpath(*name.split(".")))]
    for name in (
        "transforms",
        "transforms._presets",
        "utils",
        "models._api",
        "models._meta",
        "models._utils",
    ):
        sys.modules[f"torchvision.{name}"] = mock.MagicMock(WeightsEnum=object)
    torchvision, models = sys.modules["torchvision"], sys.modules["torchvision.models"]
    torchvision.__version__, torchvision.models = "0.13", models
    network = importlib.import_module("torchvision.models.inception").Inception3
    models.inception_v3 = lambda weights, **options: network(**options)


def random_state() -> dict[str, torch.Tensor]:
    """Weights scaled to keep the activations near one, with every batch-norm statistic in play."""
    torch.manual_seed(0)
    state = (
        sys.modules["torchvision.models"]
        .inception_v3(None, num_classes=1008, aux_logits=False, init_weights=False)
        .state_dict()
    )
    for key, tensor in state.items():
        if key.endswith("conv.weight"):
            torch.nn.init.kaiming_normal_(tensor)
        elif key.endswith(("bn.weight", "running_var")):
            tensor.uniform_(0.8, 1.2)
        elif key.endswith(("bn.bias", "running_mean")):
            tensor.normal_(0, 0.1)
    return state


def compare_features(file: str) -> float:
    peer = importlib.import_module("pytorch_fid.inception")
    with mock.patch.object(
        peer, "load_state_dict_from_url", return_value=torch.load(file, weights_only=True)
    ):
        network = peer.InceptionV3().eval()
    weights, features = load_inception(file), jax.jit(inception.features)
    errors = []
    for size in ((64, 96), (512, 400)):  # One is enlarged, the other shrunk.
        image = np.random.default_rng(0).random((1, *size, 3), np.float32)
        theirs = network(torch.from_numpy(image).permute(0, 3, 1, 2))[0].numpy().ravel()
        with jax.default_matmul_precision("highest"):
            ours = np.asarray(features(weights, inception.resize(2 * image - 1))).ravel()
        errors.append(np.abs(ours - theirs).max())
        print(f"features of a {size} image: mean {theirs.mean():.3f}, largest difference {errors[-1]:.1e}")
    return max(errors)


def compare_distances() -> float:
    peer = importlib.import_module("pytorch_fid.fid_score").calculate_frechet_distance
    rng, errors = np.random.default_rng(0), []
    for count, dimensions in ((1000, 256), (50, 256), (200, 2048)):
        mixing = rng.normal(size=(dimensions, dimensions)) / dimensions**0.5
        a, b = (np.maximum(rng.normal(shift, 1, (count, dimensions)) @ mixing, 0) for shift in (0, 0.2))
        theirs = peer(a.mean(0), np.cov(a, rowvar=False), b.mean(0), np.cov(b, rowvar=False))
        ours = frechet_distance(Moments.of(a), Moments.of(b))
        errors.append(abs(ours / theirs - 1))
        print(f"distance, {count} vectors of {dimensions}: {ours:.5f} against {theirs:.5f}")
    return max(errors)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("peers", type=Path, help="the folder holding pytorch_fid/ and torchvision/")
    parser.add_argument("--weights", help="the published weights, in place of random ones")
    args = parser.parse_args()
    import_pytorch_fid(args.peers)
    with tempfile.TemporaryDirectory() as scratch:
        file = args.weights or f"{scratch}/random.pth"
        if not args.weights:
            torch.save(random_state(), file)
        errors = [compare_features(file), compare_distances()]
    return 0 if all(error < TOLERANCE for error in errors) else 1


if __name__ == "__main__":
    sys.exit(main())
