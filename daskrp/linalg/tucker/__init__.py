"""Tensors in memory, and their Tucker decomposition."""
