"""Capacity against batch size, for the linear agent."""
