"""From overrides and YAML files to checked settings, and from those to the parts of a run."""
