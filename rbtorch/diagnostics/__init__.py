"""What replay does to your data: measured, predicted, and turned into advice on capacity."""

from rbtorch.diagnostics.advice.capacity import Advice
from rbtorch.diagnostics.advice.sources import advise
from rbtorch.diagnostics.monitor import ReplayMonitor
from rbtorch.diagnostics.probe_stats import ProbeStats

__all__ = ["Advice", "ProbeStats", "ReplayMonitor", "advise"]
