"""Writes LLVM's text: modules, functions, and values with Python's operators."""
