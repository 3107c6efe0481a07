"""python train.py --config=configs/original_pixel.py

The pixel-space template of the original code, which the paper does not report, on 64x64 edges2shoes.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "edges2shoes"
    config.data.size = "64"
    config.data.flip = False
    config.vqgan.enabled = False
    config.vqgan.checkpoint = ""
    config.model.source = "concat"
    config.train.batch_size = 16
    config.train.accumulate = 2
    config.ema.start = 15_000
    config.ema.interval = 8
    config.plateau.cooldown = 3000
    return config
