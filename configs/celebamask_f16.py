"""python train.py --config=configs/celebamask_f16.py --config.data.manual_dir=DIR

The paper's label maps to faces, on 16x16x8 latents. DIR is the unpacked CelebAMask-HQ.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "celebamask_hq"
    config.data.labels = "source"
    config.data.flip = False  # A mirror would swap the left and right classes.
    config.vqgan.checkpoint = "ldm-f16"
    config.vqgan.multipliers = (1, 1, 2, 2, 4)
    config.vqgan.attention = (16,)
    config.vqgan.latent_channels = 8
    config.vqgan.codes = 16384
    config.model.attention = (4,)
    config.train.batch_size = 16
    config.ema.start = 15_000
    config.ema.interval = 8
    config.plateau.floor = 1e-6
    return config
