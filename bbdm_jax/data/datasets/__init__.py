"""Datasets that have a name: the generated shapes, the paper's, and any of TFDS."""
