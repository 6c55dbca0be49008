"""Bugs that show in stored transitions, and what replay does to your data."""

from rbtorch.diagnostics.advice.capacity import Advice
from rbtorch.diagnostics.advice.sources import advise
from rbtorch.diagnostics.checks.findings import Finding
from rbtorch.diagnostics.checks.running import check_buffer
from rbtorch.diagnostics.monitor import ReplayMonitor
from rbtorch.diagnostics.probe_stats import ProbeStats

__all__ = ["Advice", "Finding", "ProbeStats", "ReplayMonitor", "advise", "check_buffer"]
