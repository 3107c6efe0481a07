"""The Brownian bridge: schedule, Gaussians, objectives and samplers. Pure functions."""
