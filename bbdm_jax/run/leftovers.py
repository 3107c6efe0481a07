"""When training restarts from step 0, an earlier model's files are moved to `earlier-N/` in the workdir."""

import itertools

from bbdm_jax.errors import log
from bbdm_jax.networks.params import Params
from bbdm_jax.run import checkpoints
from bbdm_jax.run.workdir import DESCRIPTION, FOLDS, MANIFEST, Run
from bbdm_jax.system import files

_RECORDS = ("best", "previews", "metrics.jsonl", "tensorboard", "calibration.npz", "familiarity.npz")
_CODEC = ("vqgan.npz", "statistics.npz")


def move_leftovers(run: Run, resumed: bool, imported: Params | None) -> None:
    """Acts only if training starts from step 0. Call it before the new `run.json` is saved.

    `imported` are the weights of `vqgan.checkpoint`.
    """
    path = run.path
    if not Run.exists(path) or any(checkpoints.steps(one / "checkpoints") for one in run.model_folders):
        return
    keeps_vqgan = resumed or (imported and not run.settings.vqgan.finetune and run.holds("vqgan", imported))
    trained = checkpoints.steps(path / "best") or any((path / "previews").glob("0*.png"))
    folds = (FOLDS,) * any(path.glob(f"{FOLDS}/*/metrics.jsonl"))
    if not (trained or folds) and (keeps_vqgan or not run.has("vqgan")):
        return
    earlier = next(p for k in itertools.count(1) if not files.exists(p := path / f"earlier-{k}"))
    earlier.mkdir(parents=True)
    copied, moved = (_CODEC, _RECORDS + folds) if keeps_vqgan else ((), (*_RECORDS, *folds, *_CODEC, "vqgan"))
    for name in (DESCRIPTION, MANIFEST, *copied, *moved):
        if files.exists(path / name):
            ((path / name).rename if name in moved else (path / name).copy)(earlier / name)
    log.warning(
        f"{path} has no checkpoint to resume from, so it starts afresh. What an earlier model left there "
        f"is now in {earlier}."
    )
