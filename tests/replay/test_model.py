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

from rbtorch import TorchReplayBuffer, samplers
from rbtorch.replay.tables import Place

GAMMA, ALPHA, STACK = 0.5, 0.5, 3
SAMPLERS = {
    "uniform": samplers.Uniform,
    "recency": lambda: samplers.Recency(4),
    "combined": samplers.Combined,
    "reshuffle": samplers.Reshuffle,
    "stratified": samplers.Stratified,
    "prioritized": lambda: samplers.Prioritized(ALPHA, beta=1.0),
}
ENDINGS = st.sampled_from([(False, False)] * 6 + [(True, False), (False, True), (True, True)])
# For each of up to three environments: whether it has a real transition, and how that ends.
STEP = st.lists(
    st.tuples(st.sampled_from([True, True, True, False]), ENDINGS), min_size=3, max_size=3
)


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


class SteadyPart:
    """An environment whose observations are a sliding stack of frames, some of them alike."""

    def __init__(self, seed, nested, frame_bytes):
        self.rng, self.nested, self.frame_bytes = np.random.default_rng(seed), nested, frame_bytes
        self.reset()

    def frame(self):
        return np.full(self.frame_bytes, self.rng.integers(12), np.uint8)

    def reset(self):
        self.frames, self.position = [self.frame()] * STACK, self.rng.random(2)

    def obs(self):
        frames = np.stack(self.frames)
        return {"pixels": frames, "body": (self.position,)} if self.nested else frames

    def step(self, terminated, truncated):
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
        if terminated or truncated:
            self.reset()
        return row


class NaiveBuffer:
    def __init__(self, capacity, n_step):
        self.capacity, self.n_step = capacity, n_step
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

    def rest_of_episode(self, first, length):
        ids = []
        for each in self.rows:
            if each >= first and self.envs[each] == self.envs[first]:
                ids.append(each)
                if self.rows[each]["terminated"] or self.rows[each]["truncated"]:
                    break
        return ids[:length]

    def read(self, first):
        if self.n_step is None:
            return self.rows[first]
        window = [self.rows[each] for each in self.rest_of_episode(first, self.n_step)]
        return {
            **window[0],
            **{name: window[-1][name] for name in ("next_obs", "terminated", "truncated")},
            "reward": sum(GAMMA**step * row["reward"] for step, row in enumerate(window)),
            "discount": GAMMA ** len(window),
        }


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
        nested=st.booleans(),
        frame_bytes=st.sampled_from([2, 600]),
        place=st.sampled_from(["ram", "ram", "memmap", "torch path"]),
    )
    def build(self, capacity, num_envs, n_step, sampler, frame_stack, nested, frame_bytes, place):
        if place == "torch path":
            mock.patch.object(Place, "is_host", False).start()
        self.memmap_dir = self.folder.name if place == "memmap" else None
        self.prioritized = sampler == "prioritized"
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

    @rule(steps=st.lists(STEP, min_size=1, max_size=4))
    def add(self, steps):
        for fields, mask in map(self.play, steps):
            self.buffer.add(**fields, env_mask=None if np.all(mask) else mask)

    @rule(steps=st.lists(STEP, min_size=1, max_size=18))
    def extend(self, steps):
        fields, masks = zip(*map(self.play, steps), strict=True)
        self.buffer.extend(**stacked(fields), env_mask=None if np.all(masks) else np.array(masks))

    @rule()
    def reset_early(self):
        self.buffer.truncate_episodes()
        newest = {self.model.envs[each]: row for each, row in self.model.rows.items()}
        for row in newest.values():
            row["truncated"] = row["truncated"] or not row["terminated"]
        for stream in self.streams:
            stream.reset()

    @precondition(lambda self: self.model.rows)
    @rule(batch_size=st.integers(1, 8))
    def sample(self, batch_size):
        batch = self.buffer.sample(batch_size)
        ids = batch.ids.tolist()
        if self.buffer.sampler.replacement:
            assert len(ids) == batch_size
        else:
            assert len(ids) == len(set(ids)) == min(batch_size, len(self.model.rows))
        expected = stacked([self.model.read(each) for each in ids])
        assert_same(batch, expected)
        assert batch.ages.tolist() == [self.model.written - 1 - each for each in ids]
        weights = np.ones(len(ids))
        if self.prioritized:
            weights = np.array([self.model.priorities[each] for each in ids]) ** -ALPHA
        np.testing.assert_allclose(batch.weights, weights / weights.max(), rtol=1e-6)
        self.held = [*self.held[-2:], (batch, expected)]

    @precondition(lambda self: self.model.rows)
    @rule(batch_size=st.integers(1, 4), length=st.integers(1, 4))
    def sample_sequences(self, batch_size, length):
        runs = [self.model.rest_of_episode(first, length) for first in self.model.rows]
        whole = [run for run in runs if len(run) == length]
        if not whole:
            with pytest.raises(ValueError, match=r"consecutive rows|longer than"):
                self.buffer.sample_sequences(batch_size, length)
            return
        batch = self.buffer.sample_sequences(batch_size, length)
        ids = batch.ids.tolist()
        assert all(sequence in whole for sequence in ids)
        if self.buffer.sampler.replacement:
            assert len(ids) == batch_size
        else:
            assert len(ids) == len(set(map(tuple, ids))) == min(batch_size, len(whole))
        assert_same(batch, stacked([stacked([self.model.rows[i] for i in run]) for run in ids]))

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
            assert torch.equal(twin.sample(3).ids, self.buffer.sample(3).ids)
        self.buffer = twin

    @rule(capacity=st.integers(3, 14))
    def load_into_another_capacity(self, capacity):
        self.buffer = self.reloaded(capacity=capacity)
        self.model.resize(capacity)

    def reloaded(self, **options):
        path = Path(self.folder.name, "buffer.safetensors")
        self.buffer.save(path)
        return TorchReplayBuffer.load(path, memmap_dir=self.memmap_dir, **options)

    @invariant()
    def every_row_reads_as_written(self):
        ids = list(self.model.rows)
        assert (len(self.buffer), self.buffer.written) == (len(ids), self.model.written)
        if ids:
            assert_same(self.buffer.get(ids), stacked([self.model.read(each) for each in ids]))

    @invariant()
    def returned_batches_never_change(self):
        for batch, expected in self.held:
            assert_same(batch, expected)


TestBufferAgainstAList = BufferMachine.TestCase
TestBufferAgainstAList.settings = settings(
    max_examples=120, stateful_step_count=25, deadline=None, derandomize=True, database=None
)
