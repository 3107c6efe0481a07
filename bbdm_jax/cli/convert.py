"""Turn a checkpoint of the original PyTorch code into a run."""

import argparse
import functools

from bbdm_jax.locations import locate


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = functools.partial(parser.add_argument, required=True, type=locate)
    add("--checkpoint", metavar="FILE", help="the original's weights, such as last_model.pth")
    add("--original_config", metavar="FILE", help="the YAML file they were trained with")
    add("--workdir", metavar="DIR", help="the folder for the new run")


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.interop.convert import convert

    convert(args.checkpoint, args.original_config, args.workdir)
    return 0
