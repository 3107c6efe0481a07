"""`bbdm distill`."""

import argparse

from bbdm_jax.cli import flags
from bbdm_jax.locations import locate


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--workdir", metavar="RUN", type=locate, help="the teacher (default: the latest run under runs/)"
    )
    parser.add_argument("--output", metavar="NEW", type=locate, required=True, help="the student's workdir")
    flags.add_data_flag(parser)
    flags.add_profile_flag(parser)


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.training.distill import distill

    distill(flags.workdir_from(args), args.output, flags.changes_from(args), profile=args.profile)
    return 0
