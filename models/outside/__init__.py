"""Models that are not NumPy functions: PyTorch modules, JAX functions and programs."""
