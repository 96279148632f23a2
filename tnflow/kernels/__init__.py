"""The structure of an operator, and its local products as planned calls on fixed buffers."""
