"""What only some instruction sets have, each behind a capability of the target."""
