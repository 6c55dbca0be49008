"""Where a run's metrics go. Each sink has `log(metrics)`, and `Run.start` lists them."""
