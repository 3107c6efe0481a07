"""What an earlier model left in a workdir is neither used nor lost: it moves into a folder of its own."""

import itertools
import logging

from bbdm_jax import checkpoints, files
from bbdm_jax.run import MANIFEST, Run
from bbdm_jax.training.setup import Setup

_RECORDS = ("best", "previews", "metrics.jsonl", "tensorboard")
_CODEC = ("vqgan.npz", "statistics.npz")


def set_aside_leftovers(setup: Setup) -> None:
    """If the bridge is to start from its first step. Call it before the new manifest is saved."""
    path = setup.run.path
    if not Run.exists(path) or checkpoints.steps(path / "checkpoints"):
        return
    keeps_vqgan = setup.resumed or _imports_the_same_vqgan(setup)
    trained = checkpoints.steps(path / "best") or any((path / "previews").glob("0*.png"))
    if not trained and (keeps_vqgan or not setup.run.has("vqgan")):
        return
    earlier = next(p for k in itertools.count(1) if not files.exists(p := path / f"earlier-{k}"))
    earlier.mkdir(parents=True)
    copied, moved = (_CODEC, _RECORDS) if keeps_vqgan else ((), (*_RECORDS, *_CODEC, "vqgan"))
    for name in (MANIFEST, *copied, *moved):
        if files.exists(path / name):
            ((path / name).rename if name in moved else (path / name).copy)(earlier / name)
    logging.getLogger("bbdm").warning(
        f"{path} has no checkpoint to resume from, so it starts afresh. What an earlier model left there "
        f"is now in {earlier}."
    )


def _imports_the_same_vqgan(setup: Setup) -> bool:
    if not setup.pretrained or setup.run.config.vqgan.finetune:
        return False
    return setup.run.holds("vqgan", setup.pretrained)
