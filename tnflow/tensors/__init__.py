"""States and operators on trees."""
