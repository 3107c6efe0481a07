"""Trains several models of one shape, side by side on teams of one host's devices."""

import dataclasses
import math
import signal
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from bbdm_jax.errors import log
from bbdm_jax.training.loop import fit
from bbdm_jax.training.stage import Stage
from bbdm_jax.training.stopping import Stopped, stop_requests


def fit_all(stages: Sequence[Stage]) -> None:
    """Every host calls it. Several hosts share each model in turn, since Orbax saves with all of them."""
    if jax.process_count() > 1:
        for stage in stages:
            fit(dataclasses.replace(stage, programs=stages[0].programs))
        return
    devices = list(stages[0].mesh.devices.flat)
    if (count := math.gcd(len(devices), len(stages))) > 1:
        log.info(f"{count} models train at once, each on {len(devices) // count} device(s).")
    with stop_requests() as signals, ThreadPoolExecutor(count) as pool:
        teams = [pool.submit(_in_turn, stages[k::count], devices[k::count], signals) for k in range(count)]
        for team in teams:
            team.result()
    if signals:
        raise Stopped("Stopped, and each model is saved. The same command carries on.", max(signals))


def _in_turn(stages: Sequence[Stage], devices: Sequence[Any], signals: list[int]) -> None:
    """If one fails, the other teams save and stop as they would at a signal."""
    programs: dict[bool, Any] = {}
    try:
        for stage in stages:
            if not signals:
                fit(dataclasses.replace(stage, devices=tuple(devices), programs=programs), signals)
    except Stopped:
        return
    except Exception:
        signals.append(signal.SIGTERM)
        raise
