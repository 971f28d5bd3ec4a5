"""Small-matrix kernels and matrix equations."""
