"""The optimizer, the step and the one loop that trains bridges, VQGANs and students."""
