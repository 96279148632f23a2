"""Cross interpolation: a tensor from few of its entries."""
