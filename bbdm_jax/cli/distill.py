"""`bbdm distill`."""

import argparse

from bbdm_jax.cli import flags
from bbdm_jax.cli.flags import add_path


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "--workdir", "RUN", "the teacher (default: the latest run under runs/)")
    add_path(parser, "--output", "NEW", "the student's workdir", required=True)
    flags.add_data_flag(parser)
    flags.add_profile_flag(parser)


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.workflows.distill import distill
    from bbdm_jax.workflows.setup import workdir_or_latest

    distill(workdir_or_latest(args.workdir), args.output, flags.changes_from(args), profile=args.profile)
    return 0
