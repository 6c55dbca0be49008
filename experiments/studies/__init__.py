"""Learning runs, and the accuracy of the diagnostics."""
