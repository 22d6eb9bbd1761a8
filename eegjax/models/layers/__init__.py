"""Layers and fixed signal descriptors that several models share, in ordinary Flax and JAX."""
