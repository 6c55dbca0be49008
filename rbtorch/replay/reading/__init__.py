"""From stored rows to batches: episodes, n-step windows and sequences."""
