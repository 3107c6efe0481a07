"""`bbdm plan`."""

import argparse
import re
from typing import Any

from bbdm_jax.cli import flags
from bbdm_jax.cli.flags import add_path
from bbdm_jax.errors import UserError, aligned


def add_flags(parser: argparse.ArgumentParser) -> None:
    flags.add_config_flags(parser)
    add = parser.add_argument
    add("--topology", metavar="SLICE", help="a TPU slice such as v5e:2x4 (default: this machine's devices)")
    add("--channels", metavar="N[,N]", help="of both sides, or source,target (default: --data's, else 3)")
    add("--only", choices=("train", "sample"), help="compile only these programs")
    add_path(parser, "--json", "FILE", "write the figures here")
    add_path(parser, "--hlo", "DIR", "write each compiled program's text here")


def _channels(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"([1-9]\d*)(?:,([1-9]\d*))?", text)):
        raise UserError(
            f"--channels is {text!r}. Give one number, or the source's and target's, such as 1,3."
        )
    return int(match[1]), int(match[2] or match[1])


def run(args: argparse.Namespace) -> int:
    from bbdm_jax.workflows.plan import plan

    settings, channels = flags.settings_from(args), _channels(args.channels)
    found = plan(settings, args.topology, channels, args.only, args.hlo, args.json, _print)
    if not found["fits"]:
        raise UserError(
            "It does not fit. Lower train.batch_size or data.size, raise train.accumulate, "
            "or set train.remat or train.shard_optimizer."
        )
    return 0


def _print(found: dict[str, Any]) -> None:
    def figure(value: float | None, unit: float) -> str:
        return "-" if value is None else f"{value / unit:,.{3 if 0 < value < unit else 2}f}"

    rows = [["program", "images", "fits", "GiB/device", "GFLOP/device", "collective MiB", "estimated ms"]]
    units = {"bytes_per_device": 2**30, "flops": 1e9, "collective_bytes": 2**20, "estimated_seconds": 1e-3}
    for name, cost in found["programs"].items():
        figures = [figure(cost[key], unit) for key, unit in units.items()]
        rows.append([name, str(cost["images"]), "yes" if cost["fits"] else "NO", *figures])
    lines = [
        f"{found['config']} on {found['devices']} x {found['device_kind']}: {found['precision']}, "
        f"data.size={found['size']}, train.batch_size={found['batch_size']}",
        *aligned(rows),
        "These are the compiler's estimates, not measurements; its time is a best case.",
    ]
    if "sample" in found["programs"]:
        lines.append(f"`sample` takes {found['sample_steps']} steps. Each device samples on its own.")
    lines += found["assumptions"]
    lines += [f"{name}: {cost['refusal']}" for name, cost in found["programs"].items() if cost["refusal"]]
    print(*lines, sep="\n", flush=True)
