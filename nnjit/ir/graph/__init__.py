"""The first IR: a graph of tensors, the same for every target, and its NumPy meaning."""
