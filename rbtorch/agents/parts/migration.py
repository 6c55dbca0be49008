"""Weights and optimiser states of format version 1, whose dense layers were not `nn.Linear`.

There, a network had the lists `layers.weights` ([inputs, outputs]) and `layers.biases`. Twin
critics of up to 128 units were stacked in one such network. Wider ones, and those with
normalisation or dropout, were `1.0` and `1.1`, behind one encoder.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

Origin = tuple[str, Callable[[Tensor], Tensor]]


def _origin(name: str, stored: Mapping[str, Any]) -> Origin:
    """The name under which a tensor was stored, and how to get it from the stored one."""
    found = re.fullmatch(r"(.*?)(?:(\d+)\.)?layers\.(\d+)\.(\w+)", name)
    if name in stored or not found:
        return name, _same
    head, member, position, kind = found.groups()
    listed = f"{'weights' if kind == 'weight' else 'biases'}.{int(position) // 2}"
    turned = torch.t if kind == "weight" else torch.flatten
    candidates: list[Origin] = [(f"{name[: found.start(3)]}{listed}", turned)]
    if member is not None:
        candidates += [
            (f"{head}layers.{listed}", lambda twins: turned(twins[int(member)])),
            (f"{head}1.{member}.{listed}", turned),
            (f"{head}1.{member}.{position}.{kind}", _same),
        ]
    return next((each for each in candidates if each[0] in stored), (name, _same))


def upgrade_weights(module: nn.Module, stored: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for `load_state_dict`, which rewrites `stored` in place."""
    origins = {name: _origin(name, stored) for name in module.state_dict(prefix=prefix)}
    moved = {name: origin for name, origin in origins.items() if origin[0] != name}
    stored.update({name: change(stored[old]).contiguous() for name, (old, change) in moved.items()})
    for old, _change in moved.values():
        stored.pop(old, None)


def upgrade_optimiser(
    saved: dict[str, Any],
    optimiser: torch.optim.Optimizer,
    agent: nn.Module,
    weights: Mapping[str, Any],
) -> dict[str, Any]:
    """`saved` as `optimiser` takes it, given the agent's weights from the same checkpoint."""
    if "means" in saved:  # The built-in Adam had a format of its own.
        steps, moments = saved["steps"], zip(saved["means"], saved["squares"], strict=True)
        state = [{"step": steps.float(), "exp_avg": m, "exp_avg_sq": v} for m, v in moments]
        [group] = optimiser.state_dict()["param_groups"]
        group = group | {"steps": steps.long(), "params": range(len(state))}
        saved = {"state": dict(enumerate(state)), "param_groups": [group]}
    names = {id(each): name for name, each in agent.named_parameters()}
    groups = [
        [_origin(names.get(id(each), str(id(each))), weights) for each in group["params"]]
        for group in optimiser.param_groups
    ]
    if all(change is _same for origins in groups for _, change in origins):
        return saved
    upgraded: dict[str, Any] = {"state": {}, "param_groups": []}
    count = 0
    for origins, group in zip(groups, saved["param_groups"], strict=True):
        index_of = dict(zip(_in_stored_order(origins, weights), group["params"], strict=True))
        for index, (old, change) in enumerate(origins, count):
            upgraded["state"][index] = {
                key: change(value).contiguous() if getattr(value, "ndim", 0) else _copy(value)
                for key, value in saved["state"].get(index_of[old], {}).items()
            }
        upgraded["param_groups"].append(group | {"params": range(count, count + len(origins))})
        count += len(origins)
    return upgraded


def _in_stored_order(origins: list[Origin], weights: Mapping[str, Any]) -> list[str]:
    """A network listed all its weights first, and then all its biases."""
    networks: dict[str, set[str]] = {}
    for old, _ in origins:
        networks.setdefault(re.sub(r"(weights|biases)\.\d+$", "", old), set()).add(old)
    place = {name: index for index, name in enumerate(weights)}
    return [old for own in networks.values() for old in sorted(own, key=lambda n: place.get(n, 0))]


def _same(tensor: Tensor) -> Tensor:
    return tensor


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value
