"""Whether an agent can be a member of a pack."""

from typing import Any

from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.networks import dense_parts
from rbtorch.agents.parts.optimiser import Optimiser, Target

#: The settings in which members may differ, since only a member's own calls read them.
OWN_SETTINGS = frozenset(
    {"lr", "lr_half_life", "max_grad_norm", "temperature", "target_every", "policy_delay"}
    | {"epsilon_start", "epsilon_end", "epsilon_steps", "exploration_noise", "target_noise"}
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
    optimisers = agent._optimisers()
    for key, optimiser in optimisers.items():
        if not isinstance(optimiser, Optimiser) or optimiser.method == "sgd":
            return f"the {key} is not the built-in Adam"
    trained = [list(map(id, each.parameters)) for each in optimisers.values()]
    for key, module in agent.named_children():
        if dense_parts(module.network if isinstance(module, Target) else module) is None:
            return f"the {key} is not an MLP, or has dropout or normalisation"
        own = module.followed if isinstance(module, Target) else list(module.parameters())
        is_trained = any(each[: len(own)] == list(map(id, own)) for each in trained)
        if not is_trained or not all(each.requires_grad for each in own):
            return f"the {key} is frozen, or has no optimiser of its own"
    return None
