"""`export`: a trained run as one file."""

from bbdm_jax.errors import UserError, log
from bbdm_jax.run import calibration, exported
from bbdm_jax.system import files, paths
from bbdm_jax.translation import intervals
from bbdm_jax.workflows.setup import workdir_or_latest


def export(workdir: str | None, output: str, checkpoint: str, overwrite: bool) -> None:
    """An existing export may be a model's only copy, so it is replaced only with `overwrite`."""
    if paths.is_folder(output):
        raise UserError(f"{output} is a folder. Give --output a file, such as model.safetensors.")
    run = exported.open_trained(workdir_or_latest(workdir))
    chosen = calibration.weights_of(run, checkpoint)
    content = exported.encoded(run, chosen)
    if files.exists(output) and not overwrite:
        with paths.open_binary(output) as file:
            if file.read(len(content) + 1) != content:
                raise UserError(
                    f"{output} holds something else. Choose another --output, or pass --overwrite."
                )
    files.write_atomically(output, content)
    log.info(
        f"Wrote the {chosen.name} weights, of step {chosen.step}, to {output} ({len(content) / 1e6:.1f} MB)."
    )
    if run.method.has_interval and not chosen.calibration:
        log.warning(intervals.caveat(run, None))
