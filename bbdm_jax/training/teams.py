"""Trains several models of one shape, side by side on teams of devices or on hosts."""

import dataclasses
import math
import signal
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from bbdm_jax.errors import log
from bbdm_jax.system import parallel
from bbdm_jax.training.loop import fit
from bbdm_jax.training.stage import Stage
from bbdm_jax.training.stopping import Stopped, stop_requests


def fit_all(stages: Sequence[Stage]) -> None:
    """Every host calls it. Hosts that divide the models take their own; else all share each in turn."""
    hosts = jax.process_count()
    if len(stages) % hosts:
        for stage in stages:
            fit(dataclasses.replace(stage, programs=stages[0].programs))
        return
    own = stages[jax.process_index() :: hosts]
    devices = [device for device in own[0].mesh.devices.flat if device.process_index == jax.process_index()]
    count = math.gcd(len(devices), len(own))
    if hosts * count > 1:
        log.info(f"{hosts * count} models train at once, each on {len(devices) // count} device(s).")
    with stop_requests() as signals:
        with parallel.failing_together(), parallel.alone(), ThreadPoolExecutor(count) as pool:
            teams = [pool.submit(_in_turn, own[k::count], devices[k::count], signals) for k in range(count)]
            for team in teams:
                team.result()
        if number := max(parallel.gather_objects(max(signals, default=0))):
            raise Stopped("Stopped, and each model is saved. The same command carries on.", number)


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
