"""Layers and the weight update in C, for x86 processors. Without them, XLA computes the same."""
