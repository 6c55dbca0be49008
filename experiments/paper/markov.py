"""Lemmas 1 to 3 and correction 4, on a buffer so small that its chain can be written out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from experiments.paper import plots
from experiments.paper.checks import REPEATS, Check
from experiments.paper.streams import C_Z, CHAIN, VALUES, chain_states, new_seed, replay, stretches
from rbtorch import TorchReplayBuffer, theory

STEPS, COPIES = 20_000, 256
SMALL = {"capacity": 3, "batch_size": 2}
WINDOWS, BUFFER_MATRIX = theory.buffer_chain(CHAIN, capacity=3)
W_WINDOWS, W_AGES, W_MATRIX = theory.buffer_and_batch_chain(CHAIN, **SMALL)
W_MEANS = np.take_along_axis(VALUES[W_WINDOWS], W_AGES, axis=1).mean(axis=1)
SUPPORT, _position = np.unique(W_MEANS, return_inverse=True)
LAW_OF_Y = np.bincount(_position, theory.stationary_distribution(W_MATRIX))


class Watched(NamedTuple):
    """What a real buffer held and drew. Each is [steps, copies]."""

    contents: np.ndarray  # the window, as a number in base 3
    w: np.ndarray  # the window and the batch, as a number
    means: np.ndarray


def stationarity(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    steps, runs = 22, 8 * REPEATS
    means = np.array(
        [replay(rng, VALUES[chain_states(rng, steps, 200)], **SMALL).means for _ in range(runs)]
    )
    times = np.arange(SMALL["capacity"], steps + 1)
    shares = (means[..., None] == SUPPORT).mean(axis=2)
    every_third = np.tile(LAW_OF_Y, len(times[::3]))
    yield Check("Lemma 1", "law of Y at 7 times", every_third, shares[:, ::3])

    product = W_MEANS * (W_MATRIX @ W_MEANS) @ theory.stationary_distribution(W_MATRIX)
    products = (means[:, :-1] * means[:, 1:]).mean(axis=2)
    yield Check("Lemma 1", "E[Y(t) Y(t+1)] at 19 times", product, products)

    for index, value in enumerate(SUPPORT):
        share = Check("Lemma 1", f"P(Y = {value:g})", LAW_OF_Y[index], shares[..., index])
        plots.curve(axes, times, share, f"{value:g}")
    axes.set(title="Lemma 1: the law of Y stays put", xlabel="step", ylabel="P(Y = y)")
    axes.set(ylim=(0, 0.48), xticks=times[2::5])
    axes.legend(title="y", ncols=3)


def markovity(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    watched = watch(rng)
    windows = _positions(watched.contents, _window_number(WINDOWS))
    w = _positions(watched.w, _w_number(_window_number(W_WINDOWS), W_AGES))

    moves = _next_shares(windows[:-1], windows[1:], len(WINDOWS))
    buffer = Check("Lemma 2", "transition matrix of the buffer", BUFFER_MATRIX, moves)
    moves = _next_shares(w[:-1], w[1:], len(W_MATRIX))
    both = Check("Lemma 2", "transition matrix of W", W_MATRIX, moves)

    # Markov means that knowing the window before as well changes nothing.
    pairs, history = np.unique(windows[:-2] * len(WINDOWS) + windows[1:-1], return_inverse=True)
    moves = _next_shares(history, windows[2:], len(WINDOWS))
    predicted = BUFFER_MATRIX[pairs % len(WINDOWS)]
    longer = Check("Lemma 2", "next window, given the last two", predicted, moves)
    yield from (buffer, both, longer)

    plots.scatter(axes, longer, "buffer, given the last two", "s")
    plots.scatter(axes, buffer, "buffer", "x")
    plots.scatter(axes, both, "W")
    axes.set(title="Lemma 2: transition probabilities")
    axes.legend()


def ergodicity(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    watched = watch(rng)
    # A chain is irreducible and aperiodic just when some power of its matrix has no zero.
    for name, numbers, matrix in [
        ("windows", watched.contents, BUFFER_MATRIX),
        ("states of W", watched.w, W_MATRIX),
    ]:
        seen, states = np.unique(numbers, return_inverse=True)
        moved = np.zeros((len(seen), len(seen)))
        moved[states[:-1], states[1:]] = 1
        joined = np.count_nonzero(np.linalg.matrix_power(moved, 10))
        quantity = f"pairs of {name} joined in 10 steps"
        yield Check("Lemma 3", quantity, matrix.size, [joined], tolerance=0)

    visits = watched.means[..., None] == SUPPORT
    yield Check("Lemma 3", "share of time at each Y", LAW_OF_Y, stretches(visits).mean(axis=(1, 2)))

    steps = np.arange(1, len(visits) + 1)
    for value, share, visited in zip(SUPPORT, LAW_OF_Y, visits[:, 0].T, strict=True):
        (line,) = axes.semilogx(steps[29:], (visited.cumsum() / steps)[29:], ".", markersize=1)
        axes.axhline(share, color=line.get_color(), linewidth=1.2, label=f"{value:g}")
    axes.set(title="Lemma 3: one path keeps visiting every Y", xlabel="step", ylim=(0, 0.6))
    axes.set(ylabel="share of steps so far")
    axes.legend(title="y", ncols=3)


def possible_windows(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    watched = watch(rng)
    tuples = len(CHAIN) ** SMALL["capacity"]
    seen = len(np.unique(watched.contents))
    yield Check("Correction 4", "windows that occur", len(WINDOWS), [seen], tuples, tolerance=0)

    # Were Y a function of the buffer, it would always be the mean of the window.
    every_tuple = np.array(list(np.ndindex(3, 3, 3)))
    noise = watched.means - VALUES[every_tuple].mean(axis=1)[watched.contents]
    variance = theory.batch_autocovariance(C_Z, lags=0, **SMALL)
    shared = theory.batch_autocovariance(C_Z, lags=0, distinct=True, **SMALL)
    measured = stretches(noise**2).mean(axis=(1, 2))
    yield Check("Correction 4", "variance of Y given the buffer", variance - shared, measured, 0)

    predicted = np.zeros(tuples)
    predicted[_window_number(WINDOWS)] = theory.stationary_distribution(BUFFER_MATRIX)
    axes.bar(range(tuples), predicted, color="0.8", label="stationary share")
    shares = np.bincount(watched.contents.ravel(), minlength=tuples) / watched.contents.size
    axes.plot(shares, "o", markersize=3, label="measured")
    axes.set_xticks(range(tuples), ["".join(map(str, each)) for each in every_tuple])
    axes.tick_params("x", labelrotation=90, labelsize=6)
    axes.set(title=f"4. Only {seen} of {tuples} windows occur", xlabel="window, newest first")
    axes.legend()


def watch(rng: np.random.Generator) -> Watched:
    """Feed the chain to a buffer, reading back all that it holds after each step."""
    buffer = TorchReplayBuffer(SMALL["capacity"], seed=new_seed(rng))
    records = []
    for states in chain_states(rng, STEPS, COPIES):
        buffer.add(state=states)
        if len(buffer) == buffer.capacity:
            newest_first = buffer.written - 1 - np.arange(buffer.capacity)
            contents = _window_number(buffer.get(newest_first)["state"].numpy().T)
            batch = buffer.sample(SMALL["batch_size"])
            means = VALUES[batch["state"].numpy()].mean(axis=0)
            records.append((contents, _w_number(contents, batch.ages.numpy()), means))
    return Watched(*map(np.array, zip(*records, strict=True)))


def _window_number(windows: np.ndarray) -> np.ndarray:
    return windows @ np.array([9, 3, 1])


def _w_number(window_number: np.ndarray, ages: np.ndarray) -> np.ndarray:
    return 8 * window_number + (2**ages).sum(axis=-1)


def _positions(numbers: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where each of `numbers` stands in `known`."""
    if not np.isin(numbers, known).all():
        raise AssertionError("the buffer reached a state that its chain does not have")
    order = np.argsort(known)
    return order[np.searchsorted(known[order], numbers)]


def _next_shares(given: np.ndarray, following: np.ndarray, states: int) -> np.ndarray:
    """How often each state follows each condition, as [REPEATS, conditions, states]."""
    cells = (given.max() + 1) * states
    pairs = stretches(given * states + following).reshape(REPEATS, -1)
    counts = np.reshape(
        [np.bincount(each, minlength=cells) for each in pairs], (REPEATS, -1, states)
    )
    return counts / counts.sum(axis=2, keepdims=True)
