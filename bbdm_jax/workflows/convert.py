"""`convert`: convert a checkpoint of the original PyTorch code into a run."""

from etils import epath

from bbdm_jax.errors import UserError, attempt, log
from bbdm_jax.interop.convert import converted
from bbdm_jax.interop.original_config import OriginalConfig
from bbdm_jax.networks.params import count
from bbdm_jax.run.workdir import Run


def convert(checkpoint: epath.PathLike, original_config: epath.PathLike, workdir: epath.PathLike) -> None:
    """Nothing is written unless the whole checkpoint converts."""
    if Run.exists(workdir):
        raise UserError(f"{workdir} already holds a run. Choose another --workdir, or delete that one.")
    run, arrays, averaged = converted(checkpoint, OriginalConfig.read(original_config), epath.Path(workdir))
    with attempt(f"write {workdir}", "Choose another."):
        run.create(arrays, "--workdir")
    kind = f"latent (f{run.vqgan.factor})" if run.vqgan else "pixel"
    weights = f"{count(arrays['initial']):,} {'EMA' if averaged else 'plain'} weights"
    log.info(f"Converted a {kind} model with {weights} to {workdir}.")
