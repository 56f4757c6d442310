// No kernel here uses an atomic operation, and CuPy's own header needs CUDA's.
