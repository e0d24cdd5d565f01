"""The second IR: a program of loops over buffers, which is all that the back end sees."""
