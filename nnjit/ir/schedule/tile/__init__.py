"""Chooses a product's instruction and register tile, and the layout of its right side."""
