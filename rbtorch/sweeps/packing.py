"""Putting a sweep's jobs into packs, which are what a launcher hands out."""

import logging
from collections import Counter
from itertools import pairwise
from typing import TYPE_CHECKING

from rbtorch.sweeps.jobs import Job
from rbtorch.training.config.keys import Config
from rbtorch.training.messages import one_line

if TYPE_CHECKING:
    from rbtorch.training.packs.rules import Kind

log = logging.getLogger(__name__)

Pack = list[Job]


class Packer:
    """Builds one agent for each setting, to see which fit together. It says each reason once."""

    def __init__(self, import_paths: list[str]) -> None:
        self._import_paths = import_paths
        self._agents_kinds: dict[str, Kind] = {}
        self._said: set[str] = set()

    def pack(self, jobs: list[Job]) -> list[Pack]:
        """As few packs as `pack` allows, of even sizes, in the order of their first jobs."""
        packs: list[Pack] = []
        groups: dict[Kind, tuple[int, list[Job]]] = {}
        alone: Counter[str] = Counter()
        for job in jobs:
            if not isinstance(job.config, Config) or job.config.pack == 1:
                packs.append([job])
            elif isinstance(kind := self._kind(job.config), str):
                packs.append([job])
                alone[kind] += 1
            else:
                groups.setdefault(kind, (job.config.pack, []))[1].append(job)
        for most, group in groups.values():
            packs += in_parts(group, -(-len(group) // most))
        for reason, count in alone.items():
            self._say(reason, f"{count} of {len(jobs)} jobs cannot be packed")
        self._explain_groups(list(groups))
        return sorted(packs, key=lambda pack: pack[0].number)

    def _kind(self, config: Config) -> "Kind":
        # These load torch, which a sweep without packs leaves to its workers.
        from rbtorch.training.config.allowed_targets import make_importable
        from rbtorch.training.config.build import make_agent, spaces_of
        from rbtorch.training.packs.rules import agents_kind, runs_kind
        from rbtorch.training.random_streams import GlobalStreams

        setting = repr([config.agent, config.env])
        if setting not in self._agents_kinds:
            # On the CPU, since the machine that launches may lack the jobs' device.
            here = {"device": "cpu", "import_paths": [*self._import_paths, *config.import_paths]}
            try:
                trial = make_importable(config.model_copy(update=here))
                with GlobalStreams(0):
                    self._agents_kinds[setting] = agents_kind(
                        make_agent(trial, spaces_of(trial.env))
                    )
            except Exception as error:
                self._agents_kinds[setting] = f"building one here failed ({one_line(error)})"
        return runs_kind(config, self._agents_kinds[setting])

    def _explain_groups(self, kinds: list["Kind"]) -> None:
        if len(kinds) > 1:
            from rbtorch.training.packs.rules import first_difference

            names = dict.fromkeys(first_difference(kinds[0], other) for other in kinds[1:])
            self._say(f"they differ in {', '.join(names)}", "Some jobs run in separate packs")

    def _say(self, reason: str, outcome: str) -> None:
        if reason not in self._said:
            self._said.add(reason)
            log.info(f"{outcome}: {reason}.")


def in_parts(jobs: list[Job], parts: int) -> list[Pack]:
    ends = [len(jobs) * part // parts for part in range(parts + 1)]
    return [jobs[start:end] for start, end in pairwise(ends)]
