"""Agents: one file an algorithm."""

from rbtorch.agents.base import Agent

__all__ = ["Agent"]
