"""python train.py --config=configs/small_pixel.py --data=DIR

Two U-Nets of 1.3M parameters each, in 64x64 pixels: small enough to train on a CPU.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import defaults


def get_config() -> ConfigDict:
    config = defaults()
    config.data.size = "64"
    config.model.width = 32
    config.model.multipliers = (1, 2, 2)
    config.train.batch_size = 8
    return config
