"""python train.py --config=configs/celebamask_f8.py --config.data.manual_dir=DIR

The paper's label maps to faces, on 32x32x4 latents. DIR is the unpacked CelebAMask-HQ.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "celebamask_hq"
    config.data.labels = "source"
    config.data.flip = False  # A mirror would swap the left and right classes.
    config.vqgan.checkpoint = "ldm-f8"
    config.vqgan.multipliers = (1, 2, 2, 4)
    config.vqgan.attention = (8,)
    config.vqgan.latent_channels = 4
    config.vqgan.codes = 16384
    return config
