"""python train.py --config=configs/demo.py

Generated outlines, to be filled with any colour. Trains a VQGAN and a bridge in minutes on a CPU.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import defaults


def get_config() -> ConfigDict:
    config = defaults()
    config.data.dataset = "shapes"
    config.data.flip = False
    config.vqgan.enabled = True
    config.vqgan.width = 16
    config.vqgan.groups = 4
    config.vqgan.codes = 512
    config.vqgan.steps = 600
    config.vqgan.learning_rate = 5e-3
    config.vqgan.perceptual = 0.0
    config.vqgan.adversarial = 0.0
    config.model.width = 32
    config.model.multipliers = (1, 2)
    config.optimizer.learning_rate = 5e-3
    config.train.steps = 800
    config.train.batch_size = 16
    config.train.checkpoint_every = 1000
    return config
