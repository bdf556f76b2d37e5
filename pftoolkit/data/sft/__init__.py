"""Short Fourier transforms: simulated, made from strain, read and written."""
