"""Finding the weights that a run translates with."""

from bbdm_jax import checkpoints
from bbdm_jax.errors import UserError
from bbdm_jax.networks.params import Params
from bbdm_jax.run import Run

_FOLDERS = {"latest": "checkpoints", "best": "best"}


def trained_weights(run: Run, checkpoint: str = "latest") -> tuple[int, Params]:
    """The step and EMA weights of the `latest` or `best` checkpoint, or those a converted run came with."""
    if checkpoint not in _FOLDERS:
        raise UserError(f"There is no checkpoint {checkpoint!r}. Choose latest or best.")
    if run.config.vqgan.only:
        raise UserError(
            f"{run.path} holds only a VQGAN. Train a bridge with --config.vqgan.checkpoint={run.path}, "
            "or name another run with --workdir."
        )
    if found := checkpoints.read_newest(run.path / _FOLDERS[checkpoint], checkpoints.EMA):
        return found
    if checkpoint == "best" and checkpoints.steps(run.path / "checkpoints"):
        raise UserError(f"{run.path} has no best checkpoint, as it had no held-out pairs. Use the latest.")
    if run.has("initial") and not run.config.distill.enabled:
        return 0, run.read("initial")
    raise UserError(
        f"{run.path} has no checkpoint yet. Let its training reach one, or name another --workdir."
    )
