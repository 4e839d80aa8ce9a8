"""Kernels that know nothing of the model: vector registers, the normal distribution and Cholesky factors."""
