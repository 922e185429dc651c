"""BSDEF with a mixture of kernels that have full covariances."""
