"""`check`: check the data and the VQGAN before training."""

import os
import tempfile

from bbdm_jax.config.schema import Settings
from bbdm_jax.data import sheets
from bbdm_jax.data.manifest import HELD_OUT
from bbdm_jax.data.pairing import pair_list
from bbdm_jax.errors import UserError, listed, log
from bbdm_jax.evaluation.check import check_data, check_every_pair, check_regions, check_vqgan
from bbdm_jax.run import planner
from bbdm_jax.run.memory import require_training_fits
from bbdm_jax.run.workdir import RUNS
from bbdm_jax.system import files
from bbdm_jax.workflows.setup import Setup, resolve

_VQGAN_PAIRS = 32


def check(settings: Settings, workdir: str | None, output: str | None, quick: bool, pairs: str = "") -> bool:
    """Whether the VQGAN, if there is one, suits the data. Pairs that cannot be used are an error."""
    if pairs:
        files.require_replaceable(pairs, "--pairs", pair_list.is_pair_list)
    with tempfile.TemporaryDirectory() as empty:
        setup = resolve(settings, workdir or empty)
        try:
            require_training_fits(setup.run)
        except UserError as refusal:  # The training may be meant for another machine.
            log.warning(f"This would not train here. {refusal}")
    folder = output or os.path.join(workdir or f"{RUNS}/{settings.name}", "check")
    for name in ("data.png", "vqgan.png")[: 2 if setup.run.vqgan else 1]:
        files.require_replaceable(os.path.join(folder, name), "--output", sheets.is_sheet)

    if pairs:
        _write_pairs(setup, pairs)
    failures = [] if quick else check_every_pair(setup.dataset, setup.plain)
    if failures:
        raise UserError(f"{len(failures):,} pair(s) cannot be used:{listed(failures, 20)}")
    check_data(setup.dataset, setup.plain, os.path.join(folder, "data.png"), thorough=not quick)
    check_regions(setup.dataset, setup.run.settings.data.regions)
    if setup.run.settings.data.is_3d:
        log.info(planner.described(setup.run.settings))

    weights = setup.run.read("vqgan") if setup.resumed and setup.run.has("vqgan") else setup.pretrained
    if setup.run.vqgan and weights:
        sheet, count = os.path.join(folder, "vqgan.png"), 8 if quick else _VQGAN_PAIRS
        trips = check_vqgan(setup.run.method.codec, weights, setup.shown, sheet, count)
        return all(trip.passed for trip in trips)
    if setup.run.vqgan:
        log.info("There is no VQGAN to check yet: training makes one from these images, and checks it.")
    return True


def _write_pairs(setup: Setup, path: str) -> None:
    if not (manifest := setup.dataset.manifest):
        raise UserError("--pairs lists files, and this is a dataset of records. Leave it out.")
    rows = {"val" if split == HELD_OUT else split: entries for split, entries in manifest.splits.items()}
    files.write_atomically(path, pair_list.write_pair_list(rows))
    swapped = (
        " Its sides are already swapped, unless they share a file." if setup.run.settings.data.reverse else ""
    )
    log.info(f"The pairs are listed in {path}, which --data reads.{swapped}")
