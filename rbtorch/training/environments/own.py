"""An environment that the caller made in Python, as an object or by a factory."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle
from gymnasium.vector import VectorEnv, VectorWrapper

Environment = gym.Env | VectorEnv


class Borrowed(gym.Wrapper):
    """The caller's own object, which is theirs to close."""

    def close(self) -> None:
        pass


class BorrowedVector(VectorWrapper):
    def close(self, **_: Any) -> None:
        pass


class UncopyableError(ValueError):
    """A second environment was asked for, of an object that cannot be copied."""


class OwnEnvironment:
    """Each call gives a separate environment: of an object, first itself and then copies.

    With `lend=False` the object itself is used only if it cannot be copied.
    """

    def __init__(self, given: Any, *, lend: bool = True) -> None:
        if not isinstance(given, Environment) and not callable(given):
            raise TypeError(_not_an_environment(given))
        self._given = given
        self._first: Any = None
        self._original: Any = None
        self._waiting: list[Any] = []
        self._is_lent = False
        if isinstance(given, Environment):
            self._keep_copy(given)
            self._is_lent = not lend and isinstance(self._original, Environment)

    @property
    def id(self) -> str:
        """What the run's config says in place of a registered id."""
        given = self._given
        if isinstance(given, Environment):
            spec = given.unwrapped.spec
            return f"<{spec.id if spec else type(given.unwrapped).__name__}>"
        name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        return f"<{name.strip('<>')}>"

    def vector_size(self) -> int | None:
        """Its `num_envs`, if it is a vector environment. One made to find that out is kept."""
        if not isinstance(env := self._given, Environment):
            self._waiting.append(env := self())
        return env.num_envs if isinstance(env, VectorEnv) else None

    def close_unused(self) -> None:
        while self._waiting:
            self._waiting.pop().close()

    def __call__(self) -> Any:
        if self._waiting:
            return self._waiting.pop()
        if isinstance(self._given, Environment) and not self._is_lent:
            self._is_lent = True
            given: Any = self._given
            return BorrowedVector(given) if isinstance(given, VectorEnv) else Borrowed(given)
        if self._original is None:
            env = self._given()
            if not isinstance(env, Environment):
                raise TypeError(_not_an_environment(env))
            if self._first is None or env.unwrapped is not self._first:
                self._first = env.unwrapped if self._first is None else self._first
                return env
            self._keep_copy(env)  # As from `lambda: env`, which gives one object every time.
        if not isinstance(self._original, Environment):
            raise UncopyableError(
                f"the environment cannot be copied ({self._original}): "
                "give env= a function that makes a new one each time"
            )
        return _copied(self._original)

    def _keep_copy(self, env: Any) -> None:
        try:
            self._original = _copied(env)
        except Exception as error:
            self._original = error


def _copied(env: Any) -> Any:
    simulator, memo = env.unwrapped, {}
    if isinstance(simulator, EzPickle):
        # Its copy is made anew from its arguments, without what the caller has changed since.
        twin = memo[id(simulator)] = copy.deepcopy(simulator)
        try:
            vars(twin).update(copy.deepcopy(vars(simulator), dict(memo)))
        except Exception:  # A native simulator, such as Box2D.
            plain = (int, float, str, gym.Space, gym.envs.registration.EnvSpec)
            settings = {k: v for k, v in vars(simulator).items() if isinstance(v, plain)}
            vars(twin).update(copy.deepcopy(settings))
    return copy.deepcopy(env, memo)


def _not_an_environment(given: Any) -> str:
    message = (
        "env= needs a gymnasium.Env or VectorEnv, or a function that makes one, "
        f"not {type(given).__name__}"
    )
    if isinstance(given, str):
        return f'{message}: put "env=gym env.id={given}" among the overrides'
    if hasattr(given, "num_envs"):
        return f"{message}: wrap it in a subclass of gymnasium.vector.VectorEnv"
    return message
