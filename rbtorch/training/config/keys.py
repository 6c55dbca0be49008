"""The types and limits of every config key. The defaults are in conf/config.yaml."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from rbtorch._checks import whole_number
from rbtorch._settings import flatten, settings_that_matter, unquoted
from rbtorch.training.config.spelling import (
    comma_message,
    has_commas,
    unknown_key_message,
)

#: The most that a number may be. Each limit is far beyond any sound use, and short of where the
#: run would crash or never answer. Every other count is limited by `_LARGEST_COUNT`.
LIMITS = {
    "threads": 1024,
    "batch_size": 10**7,
    "updates": 10**7,
    "buffer.capacity": 10**10,
    "buffer.n_step": 100_000,
    "buffer.frame_stack": 1000,
    "env.num_envs": 200_000,
    "actors.count": 1024,
    "actors.sync_every": 100_000,
    "eval.episodes": 100_000,
    "agent.critics": 1000,
    "agent.quantiles": 10_000,
    "agent.tilings": 10_000,
    "agent.num_features": 10**8,
    "agent.network.hidden": 2**16,
    "agent.network.channels": 2**14,
    "agent.critic_options.hidden": 2**16,
    "hydra.launcher.n_jobs": 4096,
    "hydra.sweeper.n_jobs": 1000,
}
_LARGEST_COUNT = 10**18
_MOST_ENV_PROCESSES = 1024
#: Keys of the agents' files that older configs and users' classes lack. Unused, they are left out.
_UNUSED_IN_AGENT = ("critic_options", "optimiser", "weight_decay", "reset_every", "critics")
_UNUSED_IN_NETWORK = {"layer_norm": False, "dropout": 0.0, "batch_norm": False}
#: Sections whose keys depend on the class that is chosen.
_OPEN = ("agent.", "sampler.")


def _interval(value: Any) -> Any:
    try:
        return value if value == "auto" else whole_number("it", value, minimum=0)
    except ValueError:
        raise ValueError(f"must be auto, 0 or a number of steps, not {value!r}") from None


def _auto_or_flag(value: Any) -> Any:
    if value != "auto" and not isinstance(value, bool):
        raise ValueError(f"must be auto, true or false, not {value!r}")
    return value


def _wandb_mode(value: Any) -> Any:
    """WANDB_MODE may hold W&B's other names for a mode, or nothing."""
    others = {"dryrun": "offline", "run": "online", "shared": "online", "": "online"}
    return others.get(value.lower(), value.lower()) if isinstance(value, str) else value


def _strategy(value: Any) -> Any:
    return {True: "future", False: None}[value] if isinstance(value, bool) else value


def _what_to_normalize(value: Any) -> Any:
    if not isinstance(value, bool) and value not in ("observations", "rewards"):
        raise ValueError(f"must be true, false, observations or rewards, not {value!r}")
    return value


def _names_a_class(node: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(node.get("_target_"), str):
        raise ValueError("needs a _target_ that names its class")
    return node


def _without_unused_share(sampler: dict[str, Any]) -> dict[str, Any]:
    """A user's subclass of `Recency` may not take this key."""
    return {k: v for k, v in sampler.items() if not (v is None and k == "half_life_share")}


def _without_unused(agent: dict[str, Any]) -> dict[str, Any]:
    agent = {k: v for k, v in agent.items() if not (v is None and k in _UNUSED_IN_AGENT)}
    network = agent.get("network")
    if isinstance(network, dict) and _UNUSED_IN_NETWORK.items() <= network.items():
        agent["network"] = {k: v for k, v in network.items() if k not in _UNUSED_IN_NETWORK}
    return agent


Positive = Annotated[int, BeforeValidator(lambda value: whole_number("", value))]
NonNegative = Annotated[int, BeforeValidator(lambda value: whole_number("", value, minimum=0))]
Interval = Annotated[int | Literal["auto"], BeforeValidator(_interval)]
Target = Annotated[dict[str, Any], AfterValidator(_names_a_class)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @field_validator("*", mode="before")
    @classmethod
    def _unquote(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[str(info.field_name)].annotation
        if not isinstance(value, str) or annotation in (str, str | None):
            return value
        if has_commas(value):
            raise ValueError(comma_message(value))
        return unquoted(value)


class EnvConfig(_Section):
    id: str
    kwargs: dict[str, Any]
    wrappers: list[Target]
    num_envs: Positive
    autoreset_mode: Literal["next_step", "same_step", "disabled"]
    continuing: bool
    reset_cost: float = Field(allow_inf_nan=False)
    normalize: Annotated[
        bool | Literal["observations", "rewards"], BeforeValidator(_what_to_normalize)
    ] = False
    parallel: bool = False
    action_mask: bool = False
    vector: Literal["copies", "native", "envpool"] = "copies"
    _factory: Callable[[], Any] | None = PrivateAttr(default=None)
    _wrapper_statistics: list[dict[str, Any]] = PrivateAttr(default=[])

    @property
    def wrapper_statistics(self) -> list[dict[str, Any]]:
        """What the wrappers that normalise observations start with, under `init_from`."""
        return self._wrapper_statistics

    def starting_with(self, wrapper_statistics: list[dict[str, Any]]) -> Self:
        config = self.model_copy()
        config._wrapper_statistics = wrapper_statistics
        return config

    @property
    def is_own(self) -> bool:
        """Whether the environment was given from Python, so that `id` is only a name for it."""
        return self.id.startswith("<")

    def own_factory(self) -> Callable[[], Any]:
        if self._factory is None:
            raise ValueError(
                f"the environment {self.id} was given from Python, and a run cannot store it: "
                'give it again, as in train("resume=RUN", env=...) or evaluate(RUN, env=...)'
            )
        return self._factory

    def made_by(self, name: str, factory: Callable[[], Any], vector_size: int | None) -> Self:
        kind = (
            {"vector": "native", "num_envs": vector_size} if vector_size else {"vector": "copies"}
        )
        own = self.model_copy(update={"id": name, "kwargs": {}, **kind})
        own._factory = factory
        return own


class BufferConfig(_Section):
    capacity: Positive
    n_step: Positive | None
    deduplicate: bool
    frame_stack: Positive
    compress: bool = False
    memmap_dir: str | None
    storage_device: str | None
    hindsight: Annotated[
        Literal["future", "final", "episode"] | None, BeforeValidator(_strategy)
    ] = None
    hindsight_share: float = Field(default=0.8, ge=0, le=1)


class OfflineConfig(_Section):
    data: str | None = None
    share: float = Field(default=0.5, gt=0, le=1)


class ActorsConfig(_Section):
    count: NonNegative = 0
    engine: Literal["process", "ray"] = "process"
    sync_every: Positive = 32


class EvalConfig(_Section):
    every: Interval
    episodes: NonNegative
    max_steps: Positive
    wrappers: list[Target] | None = None


class MonitorConfig(_Section):
    enabled: bool
    frozen_every: Interval
    ignore: list[str] = []


class WandbConfig(_Section):
    mode: Annotated[Literal["online", "offline", "disabled"], BeforeValidator(_wandb_mode)]
    project: str
    entity: str | None
    group: str | None
    name: str | None


class Config(_Section):
    """One run's settings, checked, as plain data."""

    agent: Annotated[Target, AfterValidator(_without_unused)]
    env: EnvConfig
    sampler: Annotated[Target, AfterValidator(_without_unused_share)]
    buffer: BufferConfig
    offline: OfflineConfig = OfflineConfig()
    actors: ActorsConfig = ActorsConfig()
    seed: NonNegative
    steps: Positive
    device: str
    threads: Positive
    compiled: Annotated[bool | Literal["auto"], BeforeValidator(_auto_or_flag)]
    batch_size: Positive
    warmup: NonNegative
    update_every: Positive
    updates: Positive
    eval: EvalConfig
    monitor: MonitorConfig
    wandb: WandbConfig
    tensorboard: bool = False
    log_every: Interval
    checkpoint_every: Interval
    report: bool
    pack: Positive = 1
    init_from: str | None = None
    resume: str | None
    import_paths: list[str]

    @model_validator(mode="after")
    def _numbers_fit(self) -> Self:
        check_limits(self.model_dump())
        if self.env.parallel and self.env.num_envs > _MOST_ENV_PROCESSES:
            raise ValueError(
                "env.parallel starts a process for each environment, so env.num_envs must be at "
                f"most {_MOST_ENV_PROCESSES:,}, not {self.env.num_envs:,}"
            )
        if self.batch_size > self.buffer.capacity:
            raise ValueError(
                f"batch_size={self.batch_size} is larger than "
                f"buffer.capacity={self.buffer.capacity}"
            )
        return self

    @property
    def total_envs(self) -> int:
        """The environments whose transitions the buffer holds."""
        return self.env.num_envs * max(self.actors.count, 1)

    def is_random_at(self, step: int) -> bool:
        # A policy that has been trained fills the buffer better than chance does.
        return step < self.warmup and not self.init_from


#: The keys at the top that hold other keys.
SECTIONS = ("agent", "env", "sampler", "buffer", "offline", "actors", "eval", "monitor", "wandb")


def parse_config(cfg: DictConfig | Mapping[str, Any]) -> Config:
    """Check a config, and name everything that is wrong with it in one ValueError."""
    tree = _resolved(cfg) if isinstance(cfg, DictConfig) else cfg
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        known = [*_keys_of(Config), *(key for key in flatten(tree) if key.startswith(_OPEN))]
        raise ValueError("; ".join(_describe(each, known) for each in error.errors())) from None


def check_limits(tree: Any) -> None:
    for key, value in flatten(tree).items():
        is_count = isinstance(value, int) and not key.endswith("seed") and "kwargs" not in key
        limit = LIMITS.get(key, _LARGEST_COUNT if is_count else math.inf)
        for number in unquoted(value if isinstance(value, list) else [value]):
            if isinstance(number, int | float) and number > limit:
                raise ValueError(f"{key} must be at most {limit:,}, not {number:,}")


def is_whole_config(cfg: Any) -> bool:
    """Whether it has every section and key at the top, rather than some changes to the defaults."""
    required = {name for name, field in Config.model_fields.items() if field.is_required()}
    return isinstance(cfg, Mapping) and required <= set(cfg)


def _resolved(cfg: DictConfig) -> Any:
    try:
        if missing := sorted(OmegaConf.missing_keys(cfg)):
            raise ValueError(f"{missing[0]} needs a value: add {missing[0]}=... to the command")
        return OmegaConf.to_container(cfg, resolve=True)
    except OmegaConfBaseException as error:
        raise ValueError(f"the config cannot be resolved: {str(error).splitlines()[0]}") from None


def _describe(problem: Any, known: list[str]) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return unknown_key_message(key, known)
    if problem["type"] == "missing":
        return f"{key} is missing from the config"
    if problem["type"] in ("model_type", "dict_type"):
        if key in ("agent", "env", "sampler") and isinstance(name := problem["input"], str):
            return f"a file chooses its {key} in the defaults list, as in - override /{key}: {name}"
        return f"{key} must hold keys and their values, not {problem['input']!r}"
    if problem["type"] == "value_error":
        return f"{key} {str(problem['ctx']['error']).strip()}".strip()
    return f"{key} {problem['msg'].removeprefix('Input ')}, not {problem['input']!r}"


def _keys_of(section: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in section.model_fields.items():
        keys.append(name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            keys += [f"{name}.{key}" for key in _keys_of(field.annotation)]
    return keys


def takes_no_text(key: str) -> bool:
    """Whether a dotted key is one of ours for a number or a flag."""
    kind: Any = Config
    for name in key.split("."):
        if name not in getattr(kind, "model_fields", ()):
            return False
        kind = kind.model_fields[name].annotation
    return bool(re.search(r"\b(int|float|bool)\b", str(kind)))


def experiment_settings(config: Config) -> dict[str, Any]:
    """The settings that make a run the run it is, by dotted key."""
    return settings_that_matter(config.model_dump())


def as_literal(tree: Any) -> Any:
    """Plain data made safe to hand to OmegaConf, which would evaluate any `${...}` in it."""
    if isinstance(tree, Mapping):
        return {name: as_literal(value) for name, value in tree.items()}
    if isinstance(tree, list):
        return [as_literal(value) for value in tree]
    if isinstance(tree, str):
        # Backslashes just before `${` are themselves escapes, so they are doubled.
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", tree)
    return tree
