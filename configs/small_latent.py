"""python train.py --config=configs/small_latent.py --data=DIR

Trains a small f4 VQGAN on 64x64 images, then a bridge in its 16x16 latents.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import defaults


def get_config() -> ConfigDict:
    config = defaults()
    config.data.size = "64"
    config.vqgan.enabled = True
    config.model.width = 32
    config.model.multipliers = (1, 2)
    config.train.steps = 2000
    config.train.batch_size = 8
    return config
