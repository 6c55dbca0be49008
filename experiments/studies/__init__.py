"""Does a batch's worth matter for learning? Two sweeps; docs/studies.md has the results."""
