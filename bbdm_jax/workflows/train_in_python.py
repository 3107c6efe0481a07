"""`bbdm_jax.train`: as the command, from files or from arrays, and it gives the model back."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from etils import epath
from ml_collections import ConfigDict

from bbdm_jax.config.schema import Settings
from bbdm_jax.data.arrays import Arrays
from bbdm_jax.errors import UserError, log
from bbdm_jax.run import checkpoints
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import files, parallel, tuning
from bbdm_jax.system.locations import locate
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows import train as command

_OF_FILES = ("path", "source", "target", "mask", "regions", "dataset")


def train(
    config: ConfigDict | Settings,
    workdir: epath.PathLike,
    *,
    profile: bool = False,
    pairs: tuple[Any, Any] | None = None,
    axes: str | None = None,
    groups: Sequence[Any] | None = None,
) -> Translator | None:
    """Train the run that `config` describes in `workdir`, or resume it.

    Args:
        profile: write a trace of a few early steps beside the TensorBoard events.
        pairs: sources and targets, each a list of arrays or one array of them, in place of files. The
            workdir keeps a copy, and the call prints what the command does.
        axes: of one source, such as `ZYX` or `CYX`. By default they are pictures, with any channels last.
        groups: each pair's patient, slide or scene. By default each pair is its own.

    Returns:
        The trained model, unless that is a VQGAN alone.

    Raises:
        UserError: for bad input.
        KeyboardInterrupt: after saving, when a signal stops it.
    """
    settings, workdir = Settings.of(config), epath.Path(locate(workdir))
    if pairs is None and (axes or groups is not None):
        raise UserError("axes and groups describe `pairs`. For files, set data.axes and data.group.")
    with tuning.tuned(), contextlib.ExitStack() as held:
        if pairs is not None:
            held.enter_context(_printing())
            arrays = Arrays.of(pairs, axes or settings.data.axes, groups)
            settings = held.enter_context(_saved(arrays, settings, workdir))
            if groups is None:
                log.info("Each pair is taken as independent. If some share a patient or scene, pass groups=.")
        command.train(settings, workdir, profile=profile)
        has_model = checkpoints.steps(Run.open(workdir).model_folders[0] / "checkpoints")
        return Translator.load(workdir) if has_model else None


@contextlib.contextmanager
def _saved(arrays: Arrays, settings: Settings, workdir: epath.Path) -> Iterator[Settings]:
    """The settings that train on a copy in the workdir. If they start no run, the copy is removed."""
    if named := [name for name in _OF_FILES if getattr(settings.data, name)]:
        raise UserError(
            f"The config names files in data.{named[0]}, and `pairs` are given too. Leave one out."
        )
    folder = workdir / f"arrays-{arrays.digest()}"
    listing = folder / "pairs.csv"
    with parallel.failing_together():
        is_new = not files.exists(listing)
        if is_new and Run.to_resume(workdir):
            raise UserError(
                f"{workdir} was trained on other pairs, axes or groups. Give it those again, or choose "
                "another workdir for these."
            )
    with parallel.failing_together():
        if is_new and parallel.is_lead():
            arrays.save(listing)
    try:
        yield settings.changed({"data.path": str(listing), "data.axes": arrays.axes * (arrays.axes != "YX")})
    except UserError:
        if is_new and parallel.is_lead() and not Run.exists(workdir):
            folder.rmtree()
        raise


@contextlib.contextmanager
def _printing() -> Iterator[None]:
    """Show what the command prints, unless the caller has set the logger `bbdm` up otherwise."""
    with contextlib.ExitStack() as undo:
        if not log.level:
            undo.callback(log.setLevel, log.level)
            log.setLevel(logging.INFO)
        if not log.hasHandlers():
            undo.callback(log.removeHandler, handler := logging.StreamHandler())
            log.addHandler(handler)
        yield
