"""`sample`: translate files with a trained run."""

import contextlib
import dataclasses
import functools
import json
import operator
import os
import posixpath
from typing import Any

from etils import epath

from bbdm_jax.config.places import Places
from bbdm_jax.data.pairing.places import several
from bbdm_jax.errors import UserError, log
from bbdm_jax.run.workdir import Run
from bbdm_jax.system import parallel, paths
from bbdm_jax.system.claims import claiming
from bbdm_jax.system.files import remove_abandoned
from bbdm_jax.system.ledger import Ledger, checksum
from bbdm_jax.translation import intervals
from bbdm_jax.translation.destination import Destination, write_table_of_inputs
from bbdm_jax.translation.inputs import Input, file_inputs, held_out_inputs, warn_of_unfamiliar
from bbdm_jax.translation.job import Job, JobResult
from bbdm_jax.translation.outputs import Outputs
from bbdm_jax.translation.translator import Translator
from bbdm_jax.workflows.setup import workdir_or_latest


def sample(
    workdir: str | None, output: str | None, checkpoint: str, precision: str | None, **options: Any
) -> tuple[epath.PathLike, JobResult]:
    """Returns the output folder and the job's result. `options` are those of `translate_files`."""
    translator = Translator.load(workdir_or_latest(workdir), checkpoint, precision)
    folder = output or translator.run.folder_for("samples")
    return folder, translate_files(translator, output=folder, **options)


def translate_files(
    translator: Translator,
    *,
    output: str | os.PathLike[str],
    input: str | os.PathLike[str] | None = None,
    data: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    samples: int = 1,
    summary: bool = False,
    trajectory: bool = False,
    overwrite: bool = False,
    batch_size: int | None = None,
    eta: float | None = None,
    estimate: bool = False,
    level: float | None = None,
    source: str = "",
    target: str = "",
    mask: str = "",
    cover: str | None = None,
) -> JobResult:
    """Translates `input`, or else the held-out split of other pairs or of the run's. Every host calls it.

    Finished outputs are skipped, and an input's own outputs of other settings are replaced. An input that
    cannot be read is reported in the result, keeps its outputs, and does not stop the others.
    """
    if estimate and (steps, samples, eta, trajectory) != (None, 1, None, False):
        raise UserError(
            "--estimate takes no steps and no noise. Leave out --steps, --samples, --eta and --trajectory."
        )
    if (level is not None or cover) and not summary:
        raise UserError(
            f"--{'cover' if cover else 'level'} is for the interval in the summary. Add --summary."
        )
    steps = translator.check_steps(steps)
    translator.batch_size = translator.batch_size if batch_size is None else batch_size
    if samples < 1 or translator.batch_size < 1:
        raise UserError(f"--{'samples' if samples < 1 else 'batch_size'} must be 1 or more.")
    folder = paths.absolute(output)
    level, cover = 0.9 if level is None else level, cover or "all"
    outputs = Outputs(translator.run.target, samples, summary, trajectory, estimate, level, cover)
    _review(translator, outputs, steps, eta)
    sampling = {"steps": steps, "seed": seed, "eta": eta}
    settings = [translator.identity, sampling, samples, summary, trajectory, outputs.target.to_json()]
    settings += ["estimate"] * estimate + [level] * summary + [cover] * (cover != "all")

    with contextlib.ExitStack() as held:
        with parallel.failing_together():  # No host starts unless all can.
            places = Places(str(data or ""), source, target, mask)
            items, files = _list_inputs(translator.run, str(input or ""), places, folder)
            identity = checksum(json.dumps(settings).encode())
            destination = Destination(folder, outputs, identity, files, overwrite)
            destination.check_names(items)
            if parallel.is_lead():
                is_alone = held.enter_context(claiming(folder, [item.name for item in items]))
            mine = [items[i] for i in parallel.host_share(len(items))]
            destination.claim(mine, lambda item: item.read().checksum)

        with parallel.failing_together():
            try:
                result = Job(translator, destination, sampling).run(mine)
            finally:
                destination.warn_of_outdated()
        parts = parallel.gather_objects(dataclasses.astuple(result))
        if parallel.is_lead():
            write_table_of_inputs(Ledger(folder))
            if is_alone():  # Another job may be appending to its part of the ledger.
                Ledger(folder).merge()
                remove_abandoned(folder)
    result = JobResult(*(functools.reduce(operator.add, own) for own in zip(*parts, strict=True)))
    if parallel.is_lead():
        warn_of_unfamiliar(result.unfamiliar, len(items))
    return result


def _review(translator: Translator, outputs: Outputs, steps: int, eta: float | None) -> None:
    """Refuse outputs that this run cannot produce, and warn about those that could mislead."""
    run, method = translator.run, translator.run.method
    if outputs.estimate:
        method.estimate_plan()  # Raises if the method has no estimate.
    if outputs.samples > 1 and not translator.has_samples(steps):
        which = "One call" if method.has_samples(2) else method.title
        log.warning(
            f"{which} is deterministic, so its samples are all alike. That does not mean that it is certain."
        )
    if not outputs.summary:
        return
    intervals.check(run, translator.calibration, outputs.level, outputs.cover)
    if outputs.samples < 2 and not (outputs.estimate and method.has_interval):
        cure = "Replace --estimate with" if outputs.estimate else "Add"
        raise UserError(f"--summary is the mean and spread of several samples. {cure} --samples=8 or so.")
    asked = run, translator.calibration, translator.checkpoint, outputs.level, outputs.cover
    if promise := intervals.promise(*asked):
        log.info(promise)
    if caveat := intervals.caveat(*asked):
        log.warning(caveat)
    if outputs.estimate:
        return
    if caveat := method.spread_caveat or intervals.spread_caveat(translator.calibration):
        log.warning(caveat)
    eta = run.settings.sample.eta if eta is None else eta
    if (measured := translator.calibration) and measured.drift and not measured.holds_for(steps, eta):
        log.warning(
            f"The samples' spread is uncalibrated with these settings: it was calibrated at "
            f"--steps={measured.steps} and --eta={measured.eta:g}. "
            "The prediction interval depends on neither."
        )


def _list_inputs(run: Run, input: str, places: Places, folder: str) -> tuple[list[Input], list[str]]:
    if input and places.names_pairs:
        raise UserError(
            "Give --input (sources alone), or else pairs with --data or --source and --target, not both."
        )
    input = input or ("" if places.data or places.target else places.source)
    items, files = file_inputs(run, input, places.mask) if input else held_out_inputs(run, places)
    read_folders = set(several(input)) if input else {posixpath.dirname(file) for file in files}
    if paths.resolve(folder) in map(paths.resolve, read_folders):
        raise UserError(f"{folder} holds the inputs, which are never overwritten. Choose another --output.")
    return items, files
