"""`bbdm train`."""

import argparse
import shlex

from bbdm_jax.cli import flags
from bbdm_jax.cli.flags import add_path
from bbdm_jax.errors import log


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    add_path(parser, "--workdir", "DIR", "where the run lives (default: runs/<preset>)")
    flags.add_profile_flag(parser)


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.run.workdir import RUNS
    from bbdm_jax.workflows.train import train

    settings = flags.settings_from(args)
    workdir = args.workdir or f"{RUNS}/{settings.name}"
    train(settings, workdir, profile=args.profile)
    if not settings.vqgan.only:
        log.info(f"Translate with: bbdm sample --workdir={shlex.quote(workdir)}")
    return 0
