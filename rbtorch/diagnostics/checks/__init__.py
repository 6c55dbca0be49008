"""Bugs in the loop that fills a buffer, found from the marks that they leave in its data."""
