"""Closed forms for replayed streams, and exact solutions of finite MDPs."""

from rbtorch.theory.ages import AgeDistribution, Draws

__all__ = ["AgeDistribution", "Draws"]
