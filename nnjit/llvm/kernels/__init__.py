"""The generators: `tile` for a `Product`, `nest` for a `Nest`, and what they share."""
