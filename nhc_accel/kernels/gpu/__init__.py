"""Fused kernels for CUDA devices: in CUDA C for CuPy, and in Triton for Torch."""
