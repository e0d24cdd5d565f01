"""A whole program: the function that calls its kernels, and the threads that share them."""
