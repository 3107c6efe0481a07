"""The optimizer, the training step, and the loop that trains every method and the VQGAN."""
