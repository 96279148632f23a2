"""Files, checkpoints, drawings, and the objects of other libraries."""
