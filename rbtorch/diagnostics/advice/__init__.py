"""From a source of data to a recommendation."""
