"""A package, since `test_charges` is also the name of a file in another folder."""
