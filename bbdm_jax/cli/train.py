"""`bbdm train`."""

import argparse
import logging
import shlex

from bbdm_jax.cli import flags
from bbdm_jax.locations import locate


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    parser.add_argument(
        "--workdir", metavar="DIR", type=locate, help="where the run lives (default: runs/<preset>)"
    )
    flags.add_profile_flag(parser)


def run(args: argparse.Namespace) -> int:
    config = flags.config_from(args)
    from bbdm_jax.run import RUNS
    from bbdm_jax.training.trainer import train

    workdir = args.workdir or f"{RUNS}/{config.name}"
    train(config, workdir, profile=args.profile)
    if not config.vqgan.only:
        logging.getLogger("bbdm").info(f"Translate with: bbdm sample --workdir={shlex.quote(workdir)}")
    return 0
