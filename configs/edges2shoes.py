"""python train.py --config=configs/edges2shoes.py

The paper's edges to shoes. The pairs and LDM's f4 VQGAN are downloaded on first use.
"""

from ml_collections import ConfigDict

from bbdm_jax.config import paper


def get_config() -> ConfigDict:
    config = paper()
    config.data.dataset = "edges2shoes"
    config.data.flip = False
    return config
