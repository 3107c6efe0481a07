"""`bbdm train`."""

import argparse
import shlex

from bbdm_jax.cli import flags
from bbdm_jax.cli.flags import add_path
from bbdm_jax.errors import UserError, log


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    add_path(parser, "--workdir", "DIR", "where the run lives (default: runs/<preset>)")
    add_path(parser, "--init", "RUN_OR_FILE", "fine-tune this model (default workdir: runs/<preset>_tuned)")
    flags.add_profile_flag(parser)


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.run.workdir import RUNS
    from bbdm_jax.workflows.train import train

    if args.init == "":
        raise UserError("--init is empty. Give it a run, or an exported .safetensors file.")
    settings = flags.settings_from(args).changed({"train.init": args.init} if args.init else {})
    workdir = args.workdir or f"{RUNS}/{settings.name}{'_tuned' * bool(settings.train.init)}"
    train(settings, workdir, profile=args.profile)
    if not settings.vqgan.only:
        log.info(f"Translate with: bbdm sample --workdir={shlex.quote(workdir)}")
    return 0
