"""Bugs planted in a plain loop, and what `check_buffer` makes of them."""
