"""Several agents of one algorithm, computed with one set of torch calls."""
