"""Networks for the deep agents.

A network is any `network(space, outputs) -> nn.Module` whose module maps a batch from `space`, in
the space's own structure and dtypes, to `[batch, outputs]`. A critic of observation and action is
built on `Tuple((observation_space, Box(-1, 1)))`.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from gymnasium import Space
from gymnasium.vector.utils import batch_space
from torch import Tensor, nn

from rbtorch._checks import flag, number_in, whole_number
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.bounds import safe_to_sample
from rbtorch.agents.parts.encoder import Encoder
from rbtorch.agents.parts.inputs import as_tensors
from rbtorch.agents.parts.migration import upgrade_weights
from rbtorch.agents.parts.modes import Modes
from rbtorch.agents.parts.renorm import BatchRenorm

Network = Callable[[Space, int], nn.Module]

ACTIVATIONS: dict[str, type[nn.Module]] = {"relu": nn.ReLU, "tanh": nn.Tanh, "silu": nn.SiLU}


class EncodedLayers(nn.Module):
    """An `Encoder`, and then an `nn.Sequential` of layers."""

    def __init__(self, encoder: Encoder, layers: nn.Sequential) -> None:
        super().__init__()
        self.encoder, self.layers = encoder, layers
        self.register_load_state_dict_pre_hook(upgrade_weights)

    def forward(self, obs: Any) -> Tensor:
        """Compute the outputs.

        Args:
            obs: A batch from the network's space.

        Returns:
            `[batch, outputs]`.
        """
        own = speed.children(self)
        return speed.call(own["layers"], speed.call(own["encoder"], obs))

    def reset_parameters(self) -> None:
        """Draw new weights for every layer."""
        reset_modules(self.children())


class MLP(EncodedLayers):
    """An `Encoder`, then fully connected layers, which are in the `nn.Sequential` `layers`.

    Args:
        space: The space of the inputs.
        outputs: The number of outputs.
        hidden: The width of each hidden layer. With none, the network is linear.
        activation: "relu", "tanh" or "silu".
        layer_norm: Puts `nn.LayerNorm` before each activation.
        dropout: The rate of dropout before that, as in DroQ.
        batch_norm: Normalises the input of every layer, as in CrossQ.
        renorm_after: The number of batches after which that becomes batch renormalisation.
    """

    def __init__(
        self,
        space: Space,
        outputs: int,
        *,
        hidden: Sequence[int] = (64, 64),
        activation: str = "relu",
        layer_norm: bool = False,
        dropout: float = 0.0,
        batch_norm: bool = False,
        renorm_after: int = 100_000,
    ) -> None:
        if number_in("dropout", dropout, 0, 1) == 1:
            raise ValueError("dropout must be below 1, since 1 drops every unit")
        renorm_after = whole_number("renorm_after", renorm_after, minimum=0)
        encoder = Encoder(space)
        options = flag("layer_norm", layer_norm), dropout, flag("batch_norm", batch_norm)
        layers = dense_layers(encoder.size, hidden, outputs, activation, *options, renorm_after)
        super().__init__(encoder, layers)


def dense_layers(
    inputs: int,
    hidden: Sequence[int],
    outputs: int,
    activation: str = "relu",
    layer_norm: bool = False,
    dropout: float = 0.0,
    batch_norm: bool = False,
    renorm_after: int = 0,
) -> nn.Sequential:
    if activation not in ACTIVATIONS:
        raise ValueError(f"activation must be one of {list(ACTIVATIONS)}, not {activation!r}")
    if not isinstance(hidden, Sequence):
        raise ValueError(f"hidden must be a list of widths, such as [64, 64], not {hidden!r}")
    sizes = [inputs, *(whole_number("a hidden width", each) for each in hidden), outputs]
    layers = Layers()
    for depth, (fan_in, fan_out) in enumerate(pairwise(sizes)):
        if depth and dropout:
            layers.append(nn.Dropout(dropout))
        if depth and layer_norm:
            layers.append(nn.LayerNorm(fan_in))
        if depth:
            layers.append(ACTIVATIONS[activation]())
        if batch_norm:
            layers.append(BatchRenorm(fan_in, renorm_after))
        layers.append(linear := nn.Linear(fan_in, fan_out))
        if not (dropout or layer_norm or batch_norm):
            # The same draws in another order, so that a seed gives one network in every release.
            linear.weight.data = linear.weight.data.view(fan_in, fan_out).T.contiguous()
    return layers


class Layers(nn.Sequential):
    """An `nn.Sequential` with less overhead for each layer."""

    def forward(self, x: Tensor) -> Tensor:
        return speed.through(self, x)


class Ensemble(nn.ModuleList):
    """Several networks as one module that returns `[networks, batch, outputs]`."""

    def __init__(self, networks: Iterable[nn.Module] | None = None) -> None:
        super().__init__(networks)
        self.register_load_state_dict_pre_hook(upgrade_weights)

    def forward(self, inputs: Any) -> Tensor:
        networks = speed.children(self).values()
        if any(type(each) is not MLP or not speed.is_plain(each) for each in networks):
            return torch.stack([network(inputs) for network in networks])
        parts = [speed.children(each) for each in networks]
        features = speed.call(parts[0]["encoder"], inputs)  # An MLP's encoder has no weights.
        return torch.stack([speed.call(each["layers"], features) for each in parts])

    def reset_parameters(self) -> None:
        reset_modules(self)


def with_options(network: Network, options: Mapping[str, Any] | None) -> Network:
    """`network` with other values for some of its arguments, which a critic may want."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(
            f"critic_options must hold the network's keys and their values, not {options!r}"
        )
    return partial(network, **options) if options else network


def check_network(module: nn.Module, space: Space, outputs: int, device: torch.device) -> None:
    """Try the network once: a wrong shape would otherwise broadcast silently in a loss."""
    two = batch_space(safe_to_sample(copy.deepcopy(space)), 2)
    two.seed(0)
    with speed.no_grad(), Modes(nn.ModuleList([module])).measuring():
        result = module(as_tensors(space, two.sample(), device))
    shape = tuple((result[0] if isinstance(result, tuple) else result).shape)
    if shape != (2, outputs):
        raise ValueError(
            f"{type(module).__name__} must return [batch, outputs]: "
            f"expected shape {(2, outputs)} for a batch of 2, not {shape}"
        )


def reset_modules(modules: Iterable[nn.Module]) -> None:
    """Call `reset_parameters` on each module, or on its parts if it has no such method."""
    for module in modules:
        # Attention layers keep theirs under a private name, and leave their children out.
        whole, own = (getattr(module, name, None) for name in _RESETS)
        if whole is None:
            reset_modules(module.children())
        if reset := whole or own:
            reset()


def refuse_unresettable(name: str, module: nn.Module) -> None:
    if any(hasattr(module, each) for each in _RESETS):
        return
    for key, parameter in module.named_parameters(recurse=False):
        if parameter.requires_grad:
            raise ValueError(
                f"{name}.{key} would keep its values in a reset: give {type(module).__name__} a "
                "method reset_parameters()"
            )
    for key, child in module.named_children():
        refuse_unresettable(f"{name}.{key}", child)


_RESETS = ("reset_parameters", "_reset_parameters")
