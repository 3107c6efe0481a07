"""The translation methods. Each owns its networks, its loss and its sampler, in one module."""
