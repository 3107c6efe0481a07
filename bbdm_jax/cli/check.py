"""Check the data and the VQGAN before training."""

import argparse

from bbdm_jax.cli import flags
from bbdm_jax.cli.flags import add_path
from bbdm_jax.errors import log


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    add_path(parser, "--workdir", "DIR", "a run whose data and VQGAN to check")
    add_path(parser, "--output", "DIR", "for the pictures (default: check/ in the workdir)")
    add_path(
        parser,
        "--pairs",
        "FILE",
        "write the pairs that were found as a CSV list, which --data reads",
        default="",
    )
    parser.add_argument("--quick", action="store_true", help="look at a few pairs instead of reading all")


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.run.workdir import Run
    from bbdm_jax.workflows.check import check

    settings = flags.settings_from(args)
    if args.workdir and not (args.config or flags.changes_from(args)):
        Run.open(args.workdir)  # There is nothing else to check, so it must exist.
    if not check(settings, args.workdir, args.output, args.quick, args.pairs):
        return 1
    log.info("The check passed.")
    return 0
