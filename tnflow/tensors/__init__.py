"""States and operators on trees, and their canonical form."""
