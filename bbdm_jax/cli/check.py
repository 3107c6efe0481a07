"""Look over the data and the VQGAN before training."""

import argparse
import logging
import os
import tempfile

from bbdm_jax.cli import flags
from bbdm_jax.errors import UserError
from bbdm_jax.locations import locate

_VQGAN_PAIRS = 32

log = logging.getLogger("bbdm")


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    parser.add_argument("--workdir", metavar="DIR", type=locate, help="a run whose data and VQGAN to check")
    parser.add_argument(
        "--output", metavar="DIR", type=locate, help="for the pictures (default: check/ in the workdir)"
    )
    parser.add_argument("--quick", action="store_true", help="look at a few pairs instead of reading all")


def run(args: argparse.Namespace) -> int:
    config = flags.config_from(args)
    from bbdm_jax.data import paths, sheets
    from bbdm_jax.evaluation.check import check_data, check_every_pair, check_vqgan
    from bbdm_jax.run import RUNS, Run
    from bbdm_jax.training.setup import resolve

    if args.workdir and not (args.config or args.data or args.overrides):
        Run.open(args.workdir)  # There is nothing else to check, so it must exist.
    with tempfile.TemporaryDirectory() as empty:
        setup = resolve(config, args.workdir or empty)
    folder = args.output or os.path.join(args.workdir or f"{RUNS}/{config.name}", "check")
    for name in ("data.png", "vqgan.png")[: 2 if setup.run.vqgan else 1]:
        paths.require_replaceable(os.path.join(folder, name), "--output", sheets.is_sheet)

    failures = [] if args.quick else check_every_pair(setup.dataset, setup.examples)
    if failures:
        raise UserError(f"{len(failures):,} pair(s) cannot be used:{paths.listed(failures, 20)}")
    check_data(setup.dataset, setup.examples, os.path.join(folder, "data.png"))

    weights = setup.run.read("vqgan") if setup.resumed and setup.run.has("vqgan") else setup.pretrained
    if setup.run.vqgan and weights:
        examples = setup.validation if len(setup.validation) else setup.examples
        sheet, count = os.path.join(folder, "vqgan.png"), 8 if args.quick else _VQGAN_PAIRS
        if not all(one.passed for one in check_vqgan(setup.run.model.codec, weights, examples, sheet, count)):
            return 1
    elif setup.run.vqgan:
        log.info("There is no VQGAN to check yet: training makes one from these images, and checks it.")
    log.info("The check passed.")
    return 0
