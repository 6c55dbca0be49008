"""Statistics of a series, in NumPy. They know no buffer."""
