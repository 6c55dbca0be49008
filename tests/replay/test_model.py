"""The buffer against a list of dicts, under any order of calls and any mix of features."""

import copy
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from rbtorch import Hindsight, Mixture, TorchReplayBuffer, prefetch, samplers
from rbtorch.replay.storage.tables import Place

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot show where episodes end")

GAMMA, ALPHA, STACK = 0.5, 0.5, 3
SAMPLERS = {
    "uniform": samplers.Uniform,
    "adaptive": samplers.Adaptive,
    "recency": lambda: samplers.Recency(4),
    "combined": samplers.Combined,
    "reshuffle": samplers.Reshuffle,
    "stratified": samplers.Stratified,
    "prioritized": lambda: samplers.Prioritized(ALPHA, beta=1.0),
}
UNMARKED = (False, False, True)
ENDINGS = st.sampled_from(
    [(False, False)] * 7 + [(True, False), (False, True), (True, True), UNMARKED]
)
HINDSIGHTS = st.none() | st.builds(
    Hindsight,
    st.just(lambda achieved, goal, info: -abs(achieved - goal)),
    strategy=st.sampled_from(["future", "final", "episode"]),
    share=st.sampled_from([0.5, 1]),
    compute_terminated=st.sampled_from([None, lambda achieved, goal, info: achieved == goal]),
)
# For each of up to three environments: whether it has a real transition, and how that ends.
STEP = st.lists(
    st.tuples(st.sampled_from([True, True, True, False]), ENDINGS), min_size=3, max_size=3
)
# A writer's environment, how each of its steps ends, and whether it uses `extend`.
TURN = st.tuples(st.integers(0, 2), st.lists(ENDINGS, min_size=1, max_size=5), st.booleans())


def tree_map(function, *trees):
    if isinstance(trees[0], dict):
        return {key: tree_map(function, *(tree[key] for tree in trees)) for key in trees[0]}
    if isinstance(trees[0], tuple):
        return tuple(tree_map(function, *parts) for parts in zip(*trees, strict=True))
    return function(*trees)


def stacked(rows):
    return tree_map(lambda *values: np.stack(values), *rows)


def assert_same(batch, expected):
    assert batch.keys() == expected.keys()
    tree_map(lambda want, got: np.testing.assert_array_equal(got, want), expected, dict(batch))


def is_same(one, other):
    matches = []
    tree_map(lambda a, b: matches.append(np.array_equal(a, b)), one, other)
    return all(matches)


class SteadyPart:
    """An environment whose observations are a sliding stack of frames, some of them alike."""

    def __init__(self, seed, nested, frame_bytes):
        self.rng, self.nested, self.frame_bytes = np.random.default_rng(seed), nested, frame_bytes
        self.reset()

    def frame(self):
        """One of twelve: a sprite on a patterned background, or noise."""
        kind = self.rng.integers(12)
        frame = np.random.default_rng(kind // 10 * kind).integers(
            4 if kind < 10 else 256, size=self.frame_bytes
        )
        frame[0] = kind
        return frame.astype(np.uint8)

    def reset(self):
        self.frames, self.position = [self.frame()] * STACK, self.rng.random(2)
        self.goal = self.rng.integers(8)

    def obs(self):
        frames = np.stack(self.frames)
        goals = {"achieved_goal": np.int64(8 * self.position[0]), "desired_goal": self.goal}
        return {"pixels": frames, "body": (self.position,), **goals} if self.nested else frames

    def step(self, terminated, truncated, unmarked=False):
        obs = self.obs()
        self.frames, self.position = [*self.frames[1:], self.frame()], self.rng.random(2)
        row = {
            "obs": obs,
            "action": self.rng.integers(5),
            "reward": float(self.rng.integers(-8, 8)),
            "next_obs": self.obs(),
            "terminated": terminated,
            "truncated": truncated,
        }
        if self.nested:
            row["reward"] = -float(abs(row["next_obs"]["achieved_goal"] - self.goal))
        if terminated or truncated or unmarked:
            self.reset()
        return row


class NaiveBuffer:
    def __init__(self, capacity, n_step):
        self.capacity, self.n_step, self.gamma, self.origin = capacity, n_step, GAMMA, 0
        self.rows, self.envs, self.priorities = {}, {}, {}
        self.written, self.largest_priority, self.skipped = 0, 1.0, 0

    def add(self, env, row):
        self.rows[self.written], self.envs[self.written] = row, env
        self.priorities[self.written] = self.largest_priority
        self.written += 1
        self.resize(self.capacity)

    def resize(self, capacity):
        self.capacity = capacity
        self.rows = dict(list(self.rows.items())[-capacity:])

    def episodes(self):
        """The stored ids of each episode."""
        joined, last = {}, {}
        for each, row in self.rows.items():
            before = self.rows.get(last.get(self.envs[each]))
            if before and not (before["terminated"] or before["truncated"]):
                joined[each] = is_same(before["next_obs"], row["obs"])
            last[self.envs[each]] = each
        follow = sum(joined.values())
        jumps_are_ends = len(joined) - follow <= follow + 1
        episodes, current = [], {}
        for each in self.rows:
            if each not in joined or (jumps_are_ends and not joined[each]):
                current[self.envs[each]] = []
                episodes.append(current[self.envs[each]])
            current[self.envs[each]].append(each)
        return episodes

    def firsts(self):
        """The rows that start an episode, as far as the stored rows can show."""
        oldest = {self.envs[each]: each for each in reversed(self.rows)}
        unknown = () if self.origin in self.rows else oldest.values()
        return {episode[0] for episode in self.episodes()}.difference(unknown)

    def whole_episodes(self):
        newest, firsts = {self.envs[each]: each for each in self.rows}.values(), self.firsts()
        running = {
            each
            for each in newest
            if not (self.rows[each]["terminated"] or self.rows[each]["truncated"])
        }
        return [each for each in self.episodes() if each[0] in firsts and each[-1] not in running]

    def pasts(self):
        """For each row: its environment's rows up to and with it."""
        return {
            each: [row for row in self.rows if row <= each and self.envs[row] == self.envs[each]]
            for each in self.rows
        }

    def splits(self):
        """For each row: its episode up to and with it, and its episode from it on."""
        return {
            each: (episode[: at + 1], episode[at:])
            for episode in self.episodes()
            for at, each in enumerate(episode)
        }

    def versions(self, ids, split, hindsight):
        """Each list of rows that a draw may make of `ids`, around the row that `split` is for."""
        rows = [self.rows[each] for each in ids]
        if hindsight is None or hindsight.share < 1:
            yield rows
        if hindsight is not None:
            past, future = split
            sources = {"future": future, "final": future[-1:], "episode": past + future}
            for source in sources[hindsight.strategy]:
                goal = self.rows[source]["next_obs"]["achieved_goal"]
                yield list(relabelled(rows, goal, hindsight.compute_terminated is not None))

    def readings(self, split, hindsight=None):
        for window in self.versions(split[1][: self.n_step or 1], split, hindsight):
            yield (
                window[0]
                if self.n_step is None
                else {
                    **window[0],
                    **{name: window[-1][name] for name in ("next_obs", "terminated", "truncated")},
                    "reward": sum(self.gamma**k * row["reward"] for k, row in enumerate(window)),
                    "discount": self.gamma ** len(window),
                }
            )


def relabelled(rows, goal, goals_terminate):
    for row in rows:
        achieved, real_goal = row["next_obs"]["achieved_goal"], row["next_obs"]["desired_goal"]
        new = row | {name: row[name] | {"desired_goal": goal} for name in ("obs", "next_obs")}
        new["reward"] = -abs(achieved - goal)
        if goals_terminate:
            new["terminated"] = achieved == goal or (row["terminated"] and achieved != real_goal)
        yield new
        if goals_terminate and achieved == goal:
            return


def laid_out(run, before, after, burn_in, trained):
    warm_up, rest = run[:-trained], run[-trained:]
    return [before] * (burn_in - len(warm_up)) + warm_up + rest + [after] * (trained - len(rest))


def matching(batch, place, candidates):
    """The candidate that one place of a batch equals."""
    found = tree_map(lambda leaf: leaf[place].numpy(), dict(batch))
    matches = [each for each in candidates if each.keys() == found.keys() and is_same(each, found)]
    assert matches, found
    return matches[0]


class BufferMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.held = []

    def teardown(self):
        mock.patch.stopall()
        self.folder.cleanup()

    @initialize(
        capacity=st.integers(3, 14),
        num_envs=st.sampled_from([None, None, 1, 2, 3]),
        n_step=st.sampled_from([None, 1, 3]),
        sampler=st.sampled_from([*SAMPLERS, "prioritized"]),
        frame_stack=st.sampled_from([None, None, 1, STACK]),
        nested=st.sampled_from([False, True, True]),
        hindsight=HINDSIGHTS,
        frame_bytes=st.sampled_from([2, 600, 1100]),
        place=st.sampled_from(["ram", "compressed", "memmap", "torch path"]),
    )
    def build(
        self,
        capacity,
        num_envs,
        n_step,
        sampler,
        frame_stack,
        nested,
        hindsight,
        frame_bytes,
        place,
    ):
        if place == "torch path":
            mock.patch.object(Place, "is_host", False).start()
        self.memmap_dir = self.folder.name if place == "memmap" else None
        frame_bytes = max(frame_bytes, 600) if place == "compressed" else frame_bytes
        self.sampler, self.prioritized = sampler, sampler == "prioritized"
        self.buffer = TorchReplayBuffer(
            capacity,
            sampler=SAMPLERS[sampler](),
            seed=0,
            num_envs=num_envs,
            n_step=n_step,
            gamma=GAMMA,
            deduplicate=frame_stack is not None,
            frame_stack=frame_stack or 1,
            memmap_dir=self.memmap_dir,
            compress=place == "compressed",
            hindsight=hindsight if nested else None,
        )
        self.model = NaiveBuffer(capacity, n_step)
        self.streams = [SteadyPart(env, nested, frame_bytes) for env in range(num_envs or 1)]
        self.has_env_axis = num_envs is not None

    def play(self, step):
        """One step's fields and mask as the buffer takes them; the model gets the real rows."""
        rows, mask = [], []
        for env, (stream, (real, ending)) in enumerate(zip(self.streams, step, strict=False)):
            rows.append((stream if real else copy.deepcopy(stream)).step(*ending))
            mask.append(real)
            if real:
                self.model.add(env, rows[-1])
        return (stacked(rows), mask) if self.has_env_axis else (rows[0], mask[0])

    def given(self, fields, mask, as_tensors):
        """On the torch path, tensors are written without the host's count."""
        fields = fields | {"env_mask": np.array(mask)} if not np.all(mask) else fields
        if not (as_tensors and self.buffer.nbytes):  # The first row's dtypes would differ.
            return fields
        return tree_map(lambda value: torch.tensor(np.array(value)), fields)

    @rule(steps=st.lists(STEP, min_size=1, max_size=4), as_tensors=st.booleans())
    def add(self, steps, as_tensors):
        for fields, mask in map(self.play, steps):
            self.buffer.add(**self.given(fields, mask, as_tensors))

    @rule(steps=st.lists(STEP, min_size=1, max_size=18), as_tensors=st.booleans())
    def extend(self, steps, as_tensors):
        fields, masks = zip(*map(self.play, steps), strict=True)
        self.buffer.extend(**self.given(stacked(fields), masks, as_tensors))

    @rule(turns=st.lists(TURN, min_size=1, max_size=4), chunk=st.sampled_from([1, 2, 256]))
    def write_by_turns(self, turns, chunk):
        """Writers take turns, with copies of their handles as another process would have."""
        envs = range(len(self.streams))
        writers = [copy.copy(self.buffer.writer(env, chunk=chunk)) for env in envs]
        for env, endings, by_extend in turns:
            env %= len(envs)
            rows = [self.streams[env].step(*ending) for ending in endings]
            if by_extend:
                writers[env].extend(**stacked(rows))
            else:
                for row in rows:
                    writers[env].add(**row)
            writers[env].flush()
            for row in rows:
                self.model.add(env, row)
        for writer in writers:
            writer.close()

    @precondition(lambda self: self.model.rows)
    @rule(
        ages=st.lists(st.integers(0, 16), min_size=1, max_size=5),
        names=st.sets(st.sampled_from(["obs", "next_obs", "reward", "terminated"]), min_size=1),
        seed=st.integers(0, 9),
    )
    def update(self, ages, names, seed):
        ids = [max(self.model.written - 1 - age, 0) for age in ages]
        source = SteadyPart(seed, self.streams[0].nested, self.streams[0].frame_bytes)
        rows = [source.step((each + seed) % 2 == 0, False) for each in ids]
        if source.nested and names != {"terminated"}:  # Goals and rewards must agree.
            names = names | {"obs", "next_obs", "reward"}
        changes = [{name: row[name] for name in names} for row in rows]
        assert self.buffer.update(ids, **stacked(changes)) == len(self.model.rows.keys() & ids)
        for each, change in zip(ids, changes, strict=True):
            self.model.rows.get(each, {}).update(change)

    @rule(n_step=st.sampled_from([None, 2, 3]), gamma=st.sampled_from([GAMMA, 0.25]))
    def change_returns(self, n_step, gamma):
        for each in (self.buffer, self.model):
            each.n_step, each.gamma = n_step, gamma

    @rule()
    def reset_early(self):
        self.buffer.truncate_episodes()
        newest = {self.model.envs[each]: row for each, row in self.model.rows.items()}
        for row in newest.values():
            row["truncated"] = row["truncated"] or not row["terminated"]
        for stream in self.streams:
            stream.reset()

    @precondition(lambda self: self.model.rows)
    @rule(batch_size=st.integers(1, 8), in_a_thread=st.booleans())
    def sample(self, batch_size, in_a_thread):
        if in_a_thread:
            with prefetch(self.buffer, batch_size, ahead=1) as batches:
                batch = next(batches)
        else:
            batch = self.buffer.sample(batch_size)
        ids = batch.ids.tolist()
        if self.buffer.sampler.replacement:
            assert len(ids) == batch_size
        else:
            assert len(ids) == len(set(ids)) == min(batch_size, len(self.model.rows))
        expected = self.checked(batch, ids)
        assert batch.ages.tolist() == [self.model.written - 1 - each for each in ids]
        weights = np.ones(len(ids))
        if self.prioritized:
            weights = np.array([self.model.priorities[each] for each in ids]) ** -ALPHA
        np.testing.assert_allclose(batch.weights, weights / weights.max(), rtol=1e-6)
        self.held = [*self.held[-2:], (batch, expected)]

    def checked(self, batch, ids):
        splits, hindsight = self.model.splits(), self.buffer.hindsight
        readings = [self.model.readings(splits[each], hindsight) for each in ids]
        return stacked([matching(batch, place, each) for place, each in enumerate(readings)])

    @precondition(lambda self: self.model.rows)
    @rule(share=st.floats(0.01, 0.99))
    def sample_beside_a_copy(self, share):
        mixture = Mixture({copy.deepcopy(self.buffer): share, self.buffer: 1 - share})
        batch = mixture.sample(5)
        assert mixture.sources(batch.ids).unique().tolist() == [0, 1]
        self.checked(batch, (self.model.written - 1 - batch.ages).tolist())

    @precondition(lambda self: self.model.rows)
    @rule(
        batch_size=st.integers(1, 4),
        trained=st.integers(1, 4),
        pad=st.booleans(),
        burn_in=st.sampled_from([0, 0, 1, 3]),
        cross=st.booleans(),
    )
    def sample_sequences(self, batch_size, trained, pad, burn_in, cross):
        length, pad = burn_in + trained, pad or burn_in > 0
        splits, hindsight = self.model.splits(), self.buffer.hindsight
        cross = cross and not hindsight
        pasts = self.model.pasts() if cross else {each: past for each, (past, _) in splits.items()}
        runs = {each: past[-length:] for each, past in pasts.items()}
        runs = {each: run for each, run in runs.items() if pad or len(run) == length}
        if not runs or (hindsight and hindsight.compute_terminated and not pad):
            with pytest.raises(ValueError, match=r"consecutive rows|longer than|needs pad=True"):
                self.buffer.sample_sequences(batch_size, length, cross_episodes=cross)
            return
        batch = self.buffer.sample_sequences(
            batch_size, length, pad, burn_in=burn_in, cross_episodes=cross
        )
        newest = batch.ids[:, -1].tolist()
        if self.buffer.sampler.replacement:
            assert len(newest) == batch_size
        else:
            assert len(newest) == len(set(newest)) == min(batch_size, len(runs))
        self.check_sequences(batch, runs, burn_in, trained)

    @precondition(lambda self: self.model.rows)
    @rule(count=st.integers(1, 4))
    def sample_episodes(self, count):
        runs = {each[-1]: each for each in self.model.whole_episodes()}
        if not runs:
            with pytest.raises(ValueError, match="no whole episode"):
                self.buffer.sample_episodes(count)
            return
        batch = self.buffer.sample_episodes(count)
        newest = batch.ids[:, -1].tolist()
        if self.buffer.sampler.replacement:
            assert len(newest) == count
        elif self.sampler != "combined":  # Which, in a batch of one, gives only the newest row.
            assert len(newest) == len(set(newest)) == min(count, len(runs))
        self.check_sequences(batch, runs, 0, max(len(runs[each]) for each in newest))

    def check_sequences(self, batch, runs, burn_in, trained):
        splits, hindsight, newest = self.model.splits(), self.buffer.hindsight, batch.ids[:, -1]
        is_first = np.isin(batch.ids, [*self.model.firsts()]) & batch.mask.numpy()
        assert batch.first.tolist() == is_first.tolist()
        batch["mask"] = batch.mask
        for place, each in enumerate(newest.tolist()):
            if not (burn_in and hindsight and hindsight.compute_terminated):
                ids = laid_out(runs[each], runs[each][0], each, burn_in, trained)
                assert batch.ids[place].tolist() == ids
            candidates = []
            for rows in self.model.versions(runs[each], splits[each], hindsight):
                rows = [row | {"mask": True} for row in rows]
                zeros = tree_map(np.zeros_like, rows[0])
                candidates.append(stacked(laid_out(rows, zeros, zeros, burn_in, trained)))
            matching(batch, place, candidates)

    @precondition(lambda self: self.streams[0].nested)
    @rule(hindsight=HINDSIGHTS)
    def change_hindsight(self, hindsight):
        self.buffer.hindsight = hindsight

    @precondition(lambda self: self.prioritized and self.model.rows)
    @rule(updates=st.lists(st.tuples(st.integers(0, 20), st.floats(0.01, 100)), min_size=1))
    def update_priorities(self, updates):
        model = self.model
        updates = [(max(model.written - 1 - age, 0), priority) for age, priority in updates]
        self.buffer.update_priorities(*zip(*updates, strict=True))
        for each, priority in updates:
            if each in model.rows:
                model.priorities[each] = priority
                model.largest_priority = max(model.largest_priority, priority)
            else:
                model.skipped += 1
        assert self.buffer.sampler.skipped_updates == model.skipped

    @rule(by_file=st.booleans())
    def carry_on_with_a_copy(self, by_file):
        twin = self.reloaded() if by_file else copy.deepcopy(self.buffer)
        for _ in range(2 if self.model.rows else 0):
            ours, theirs = self.buffer.sample(3), twin.sample(3)
            assert torch.equal(ours.ids, theirs.ids)
            assert_same(theirs, ours)
        self.buffer = twin

    @rule(capacity=st.integers(3, 14), by_file=st.booleans())
    def change_capacity(self, capacity, by_file):
        if by_file:
            self.buffer = self.reloaded(capacity=capacity)
        else:
            self.buffer.resize(capacity)
        self.model.resize(capacity)

    @precondition(lambda self: self.model.written > 20 and self.model.rows)
    @rule(seed=st.integers(0, 3))
    def start_afresh(self, seed):
        self.buffer.clear()
        self.buffer.reseed(seed)
        self.model.rows, self.model.origin = {}, self.model.written

    def reloaded(self, **options):
        path = Path(self.folder.name, "buffer.safetensors")
        self.buffer.save(path)
        options |= {"memmap_dir": self.memmap_dir, "hindsight": self.buffer.hindsight}
        return TorchReplayBuffer.load(path, **options)

    @invariant()
    def every_row_reads_as_written(self):
        ids = list(self.model.rows)
        assert (len(self.buffer), self.buffer.written) == (len(ids), self.model.written)
        if ids:
            splits = self.model.splits()
            expected = [next(self.model.readings(splits[each])) for each in ids]
            assert_same(self.buffer.get(ids), stacked(expected))
            assert_same(self.buffer.get(ids, raw=True), stacked(self.model.rows.values()))

    @invariant()
    def returned_batches_never_change(self):
        for batch, expected in self.held:
            assert_same(batch, expected)


TestBufferAgainstAList = BufferMachine.TestCase
TestBufferAgainstAList.settings = settings(
    max_examples=80, stateful_step_count=25, deadline=None, derandomize=True, database=None
)
