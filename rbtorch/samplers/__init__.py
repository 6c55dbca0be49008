"""Samplers choose the ages of a batch's rows. They never touch stored data."""

from rbtorch.samplers.adaptive import Adaptive
from rbtorch.samplers.base import Fill, Sampler
from rbtorch.samplers.combined import Combined
from rbtorch.samplers.lap import LAP
from rbtorch.samplers.prioritized import Prioritized
from rbtorch.samplers.recency import Recency
from rbtorch.samplers.reshuffle import Reshuffle
from rbtorch.samplers.stratified import Stratified
from rbtorch.samplers.uniform import Uniform

__all__ = [
    "LAP",
    "Adaptive",
    "Combined",
    "Fill",
    "Prioritized",
    "Recency",
    "Reshuffle",
    "Sampler",
    "Stratified",
    "Uniform",
]
