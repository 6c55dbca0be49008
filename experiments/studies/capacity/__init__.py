"""Which capacity? Fixed windows, Recency and Adaptive on six tasks."""
