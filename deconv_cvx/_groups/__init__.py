"""A density for each group of rows, and the differences between them."""
