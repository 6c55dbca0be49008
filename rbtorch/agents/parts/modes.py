"""Dropout and running statistics, which belong to learning and not to acting or measuring."""

from contextlib import AbstractContextManager, nullcontext

from torch import nn

_NOTHING = nullcontext()
#: Apart from dropout, these compute the same in either mode.
_PLAIN = (nn.ModuleList, nn.Sequential, nn.Linear, nn.LayerNorm, nn.LSTM, nn.GRU)
_PLAIN += (nn.ReLU, nn.Tanh, nn.SiLU)  # type: ignore[assignment]


def keeps_statistics(layer: nn.Module) -> bool:
    """Such as `nn.BatchNorm1d`. Other libraries' layers share no base class, only their names."""
    return _is_named(layer, "norm") and next(layer.buffers(recurse=False), None) is not None


def drops_out(layer: nn.Module) -> bool:
    rate = vars(layer).get("dropout")  # as in attention and recurrent layers
    return _is_named(layer, "drop") or (isinstance(rate, float) and rate > 0)


class Modes:
    """Contexts that put some of an agent's layers in evaluation mode for a while."""

    def __init__(self, agent: nn.Module) -> None:
        layers = [layer for network in agent.children() for layer in network.modules()]
        self._statistics = list(filter(keeps_statistics, layers))
        dropout = list(filter(drops_out, layers))
        self.has_dropout = bool(dropout)
        self._both = self._statistics + dropout
        self._all = self._both + list(filter(_is_foreign, layers))

    def fixed_statistics(self) -> AbstractContextManager[None]:
        """Normalise by the running statistics, and leave them as they are."""
        return _Evaluating(self._statistics) if self._statistics else _NOTHING

    def steady(self) -> AbstractContextManager[None]:
        """Fixed statistics and no dropout. A layer that explores, as NoisyNet's do, still does."""
        return _Evaluating(self._both) if self._both else _NOTHING

    def measuring(self) -> AbstractContextManager[None]:
        """As after `eval()`, whatever the layers are."""
        return _Evaluating(self._all) if self._all else _NOTHING


class _Evaluating:
    def __init__(self, layers: list[nn.Module]) -> None:
        self._layers = layers

    def __enter__(self) -> None:
        self._changed = [layer for layer in self._layers if layer.training]
        for layer in self._changed:
            layer.training = False

    def __exit__(self, *_: object) -> None:
        for layer in self._changed:
            layer.training = True


def _is_named(layer: nn.Module, word: str) -> bool:
    return any(word in kind.__name__.lower() for kind in type(layer).__mro__)


def _is_foreign(layer: nn.Module) -> bool:
    is_ours = type(layer).__module__.startswith("rbtorch.")
    return not (is_ours or type(layer) in _PLAIN)
