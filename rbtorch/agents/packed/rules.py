"""Whether an agent can be a member of a pack."""

from typing import Any

from torch.optim import Optimizer

from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.packed.stacked_parts import can_stack
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.optimiser import Optimiser
from rbtorch.agents.parts.target import Target, followed_by

#: The settings in which members may differ, since only a member's own calls read them.
OWN_SETTINGS = frozenset(
    {"lr", "lr_half_life", "max_grad_norm", "temperature", "target_every", "policy_delay"}
    | {"epsilon_start", "epsilon_end", "epsilon_steps", "exploration_noise", "target_noise"}
    | {"weight_decay", "reset_every"}
)


def why_not_packed(agent: Any) -> str | None:
    """One line on why `agent` has to run alone, or None if it can be packed."""
    name = type(agent).__name__
    if not vars(type(agent)).get("packable"):
        return f"{name} does not declare packable = True"
    if not hasattr(agent, "critic_optimiser") or type(agent).update is not DeepAgent.update:
        return f"{name} is not a DeepAgent, or overrides update"
    if agent._compiled_learn is not None:
        return "torch_compile is on"
    if any(speed.is_hooked(module) for module in agent.modules()):
        return "a network has hooks"
    optimisers = agent._attributes_of(Optimizer)
    for key, optimiser in optimisers.items():
        if not isinstance(optimiser, Optimiser) or "step" in vars(optimiser):
            return f"the {key} is not built in, or has a scheduler"
    trained = [list(map(id, each.param_groups[0]["params"])) for each in optimisers.values()]
    for key, module in agent.named_children():
        if not can_stack(module.network if isinstance(module, Target) else module):
            return f"the {key} is not an MLP, or has dropout or batch normalisation"
        own = followed_by(module) if isinstance(module, Target) else list(module.parameters())
        is_trained = any(each[: len(own)] == list(map(id, own)) for each in trained)
        if not is_trained or not all(each.requires_grad for each in own):
            return f"the {key} is frozen, or has no optimiser of its own"
    return None
