"""Compiling a config's programs ahead of time, to learn what they need before any hardware is rented."""
