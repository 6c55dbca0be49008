"""Writing to one buffer from other processes and machines."""
