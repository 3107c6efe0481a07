"""Turn a checkpoint of the original PyTorch code into a run."""

import argparse

from bbdm_jax.cli.flags import add_path


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_path(parser, "--checkpoint", "FILE", "the original's weights, such as last_model.pth", required=True)
    add_path(parser, "--original_config", "FILE", "the YAML file they were trained with", required=True)
    add_path(parser, "--workdir", "DIR", "the folder for the new run", required=True)


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.workflows.convert import convert

    convert(args.checkpoint, args.original_config, args.workdir)
    return 0
