"""What the checks give back."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

#: What a check returns: None, or the transitions at fault, as a mask or as ids, and a message.
Seen = tuple[Any, str] | None


@dataclass(frozen=True)
class Finding:
    """A likely bug in the loop that filled a buffer.

    Args:
        code: The name of the check that found it, such as "time_limit_as_terminal".
        message: What was seen and where, what usually causes it, and how to mend it.
        ids: Up to 100 of the transitions that show it, as `buffer.get` takes them. In arrays
            `[time, env, ...]`, a transition's id is `time * num_envs + env`.
    """

    code: str
    message: str
    ids: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @classmethod
    def from_dict(cls, entry: dict[str, Any]) -> "Finding":
        """Read a finding back from JSON.

        Args:
            entry: A dict with the keys code, message and ids.

        Returns:
            The finding.
        """
        return cls(entry["code"], entry["message"], tuple(entry["ids"]))


class Findings(list[Finding]):
    """A list of findings. `unanswered` says, by code, why a check could not tell."""

    def __init__(self, found: Iterable[Finding] = ()) -> None:
        super().__init__(found)
        self.unanswered: dict[str, str] = {}

    def to_dict(self) -> dict[str, Any]:
        """For JSON."""
        found = [asdict(each) | {"ids": list(each.ids)} for each in self]
        return {"findings": found, "unanswered": self.unanswered}

    def __str__(self) -> str:
        codes: dict[str, list[str]] = {}
        for code, reason in self.unanswered.items():
            codes.setdefault(reason, []).append(code)
        lines = [f"Could not check {', '.join(each)}: {why}." for why, each in codes.items()]
        paragraphs = [*map(str, self)] or ["The checks found no bug."]
        return "\n\n".join(filter(None, [*paragraphs, "\n".join(lines)]))


class CannotTell(Exception):
    """The data cannot answer a check. The message says why, as a clause."""
