"""Integer arithmetic: from a model's own scales (`qdq`), or from samples (`calibrate`)."""
