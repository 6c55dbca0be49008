"""Closed forms for replayed streams, and exact solutions of finite MDPs."""

from rbtorch.theory.actor_critic import (
    actor_bias,
    critic_fixed_point,
    expected_actor_update,
    expected_critic_update,
    policy_gradient,
)
from rbtorch.theory.ages import AgeDistribution, Draws
from rbtorch.theory.buffer_chains import buffer_and_batch_chain, buffer_chain
from rbtorch.theory.chains import chain_autocovariance, stationary_distribution
from rbtorch.theory.covariance import (
    batch_autocovariance,
    effective_batch_size,
    integrated_time,
    time_difference_distribution,
)
from rbtorch.theory.mdp import (
    average_reward,
    differential_values,
    induced_chain,
    optimal_average_reward,
    optimal_policy,
)
from rbtorch.theory.spectra import batch_spectrum, spectrum

__all__ = [
    "AgeDistribution",
    "Draws",
    "actor_bias",
    "average_reward",
    "batch_autocovariance",
    "batch_spectrum",
    "buffer_and_batch_chain",
    "buffer_chain",
    "chain_autocovariance",
    "critic_fixed_point",
    "differential_values",
    "effective_batch_size",
    "expected_actor_update",
    "expected_critic_update",
    "induced_chain",
    "integrated_time",
    "optimal_average_reward",
    "optimal_policy",
    "policy_gradient",
    "spectrum",
    "stationary_distribution",
    "time_difference_distribution",
]
