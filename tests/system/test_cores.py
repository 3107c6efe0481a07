from types import SimpleNamespace

import pytest

from bbdm_jax.system import cores


def devices(count, platform="cpu"):
    return [SimpleNamespace(platform=platform)] * count


@pytest.mark.parametrize(
    ("parameters", "rows", "used"),
    [(1e6, 16, 8), (1e6, 8, 4), (1e6, 6, 3), (1e6, 7, 1), (1e6, 1, 1), (1e8, 16, 1)],
)
def test_a_small_network_takes_the_spare_devices_that_share_its_batch(monkeypatch, parameters, rows, used):
    monkeypatch.setattr(cores, "_made_spares", True)
    assert len(cores.for_training(devices(8), parameters, rows)) == used
    assert len(cores.without_spares(devices(8))) == 1


@pytest.mark.parametrize(("made_spares", "platform"), [(True, "gpu"), (False, "cpu")])
@pytest.mark.parametrize("parameters", [1e6, 1e8])
def test_accelerators_and_the_users_own_devices_are_all_used(monkeypatch, made_spares, platform, parameters):
    monkeypatch.setattr(cores, "_made_spares", made_spares)
    assert len(cores.for_training(devices(4, platform), parameters, 4)) == 4
