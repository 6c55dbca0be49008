"""What replay does to your data: measured, predicted, and turned into advice on capacity."""

from rbtorch.diagnostics.advice import Advice
from rbtorch.diagnostics.monitor import ReplayMonitor
from rbtorch.diagnostics.sources import advise
from rbtorch.diagnostics.stats import ProbeStats

__all__ = ["Advice", "ProbeStats", "ReplayMonitor", "advise"]
