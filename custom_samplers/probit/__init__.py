"""Models whose outcome says which region a normal vector fell in, and their kernels."""
