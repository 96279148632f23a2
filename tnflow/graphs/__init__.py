"""States and operators on any graph: the simple update, and means by clusters of loops."""
