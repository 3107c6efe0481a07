"""python train.py --config=configs/vqgan.py --data=DIR

Trains only an f4 VQGAN, on both domains. Other runs take it with --config.vqgan.checkpoint=runs/vqgan.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import defaults


def get_config() -> ConfigDict:
    config = defaults()
    config.vqgan.only = True
    config.vqgan.width = 64
    config.vqgan.codes = 4096
    config.vqgan.steps = 20_000
    config.vqgan.learning_rate = 1e-3
    return config
