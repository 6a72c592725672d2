"""A broker's statement of positions, read with the parts that read a chain."""
