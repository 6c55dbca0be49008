"""Where a run's metrics go. Each sink has `log(metrics)`, and `Run._train` lists them."""
