"""`bbdm plan`."""

import argparse
import json
import re

from bbdm_jax.cli import flags
from bbdm_jax.errors import UserError
from bbdm_jax.locations import locate


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    add = parser.add_argument
    add("--topology", metavar="SLICE", help="a TPU slice such as v5e:2x4 (default: this machine's devices)")
    add("--channels", metavar="N[,N]", help="of both sides, or source,target (default: --data's, else 3)")
    add("--only", choices=("train", "sample"), help="compile only these programs")
    add("--json", metavar="FILE", type=locate, help="write the figures here")
    add("--hlo", metavar="DIR", type=locate, help="write each compiled program's text here")


def _channels(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"([1-9]\d*)(?:,([1-9]\d*))?", text)):
        raise UserError(
            f"--channels is {text!r}. Give one number, or the source's and target's, such as 1,3."
        )
    return int(match[1]), int(match[2] or match[1])


def run(args: argparse.Namespace) -> int:
    config, channels = flags.config_from(args), _channels(args.channels)
    if config.vqgan.only and args.only == "sample":
        raise UserError("This config trains only a VQGAN, so nothing samples. Leave --only out.")
    from etils import epath

    from bbdm_jax.data import paths
    from bbdm_jax.planning.plan import plan, table

    if args.json:
        paths.require_replaceable(
            args.json, "--json", lambda file: paths.holds_json(file, {"fits", "programs"})
        )
    found = plan(config, args.topology, channels, args.only, epath.Path(args.hlo) if args.hlo else None)
    print(table(found), flush=True)
    if args.json:
        paths.write_atomically(args.json, f"{json.dumps(found, indent=2)}\n".encode())
    if not found["fits"]:
        raise UserError(
            "It does not fit. Lower train.batch_size or data.size, raise train.accumulate, "
            "or set train.remat or train.shard_optimizer."
        )
    return 0
