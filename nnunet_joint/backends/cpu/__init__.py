"""Kernels for CPUs. `layers.use_fast_layers` applies them."""
