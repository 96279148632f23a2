"""Ways to make a state or an operator."""
