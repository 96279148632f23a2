"""Right-hand sides that are never multiplied out: lazy expressions and sparse tensors."""
