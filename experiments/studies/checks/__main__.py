"""How often `check_buffer` names a planted bug, and how often it faults a correct loop.

    python -m experiments.studies.checks [--tuning] [--seed 0] [--verbose]

Each run stores 6,000 transitions: from four environments, or with an odd seed from one. Policies
and rollouts are kept in outputs/checks, so only the first call is slow. It needs the extras for
MuJoCo, Atari, Box2D, MinAtar, EnvPool and POPGym.
"""

import argparse
import gzip
import pickle
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import rbtorch
from experiments.markdown import markdown
from experiments.studies.checks import loop, tasks

TRANSITIONS = 6000
CACHE = Path("outputs/checks")
_NEED_SEVERAL = ("environments_mixed", "shared_seed")


def cached(name, compute):
    path = CACHE / f"{name.replace('/', '-')}.pkl.gz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(pickle.dumps(compute()), 1))
    return pickle.loads(gzip.decompress(path.read_bytes()))


def rollout(task, policy, seed, bug=None, variation=None):
    def compute():
        wrap = tasks.VARIATIONS.get(variation, lambda env: env)
        envs = [wrap(tasks.make(task)) for _ in range(1 if seed % 2 else 4)]
        policies = [_policy(task, policy, env, 100 * seed + i) for i, env in enumerate(envs)]
        return loop.collect(envs, policies, TRANSITIONS // len(envs), seed, bug)

    return cached(f"{task} {policy} {seed} {bug} {variation}", compute)


def _policy(task, name, env, seed):
    if name in ("random", "still"):
        return (tasks.random_policy if name == "random" else tasks.still_policy)(env, seed)
    greedy = tasks.greedy_policy(env, cached(task, partial(tasks.train, task)))
    return greedy if name == "greedy" else tasks.exploring(greedy, env, seed)


def planted(task, policy, seed):
    """Each bug that changes what this run stores, with its buffer."""
    correct = rollout(task, policy, seed)
    rows = [row for step in correct for row in step]
    has_limit = any(row["truncated"] and not row["terminated"] for row in rows)
    has_ends = has_limit or any(row["terminated"] for row in rows)
    changes_nothing = {"time_limit_as_terminal": not has_limit}
    changes_nothing |= dict.fromkeys(loop.BUGS[1:4], not has_ends)
    changes_nothing |= dict.fromkeys(_NEED_SEVERAL, len(correct[0]) == 1)
    changes_nothing["no_reset"] |= task.startswith("envpool/")  # It resets by itself.
    for bug in loop.BUGS:
        code, _, one_stream = bug.partition(":")
        if changes_nothing.get(code):
            continue
        if bug in loop.NEED_ENVIRONMENTS:
            yield code, loop.as_buffer(rollout(task, policy, seed, bug))
        elif one_stream:
            yield code, loop.as_buffer(correct, one_stream=True, n_step=3)
        else:
            yield code, loop.as_buffer(loop.replay(correct, bug))


def correct_loops(task, seed):
    for policy in ("random", "trained", "greedy", "still"):
        yield f"{policy} policy", rollout(task, policy, seed)
    for variation in tasks.VARIATIONS:
        yield variation, rollout(task, _policy_of(task, seed, variation), seed, variation=variation)
    stored = rollout(task, "trained", seed)
    yield "environments in one stream", [[row] for step in stored for row in step]
    yield "own n-step returns", loop.with_n_step(stored)
    yield "no truncated field", [[_without(row, "truncated") for row in step] for step in stored]
    yield (
        "continuing, no truncated field",
        [
            [_without(row, "truncated") for row in step]
            for step in rollout(
                task, _policy_of(task, seed, "continuing"), seed, variation="continuing"
            )
        ],
    )
    if np.ndim(stored[0][0]["obs"]) < 2:
        yield "hindsight, by episode", loop.with_hindsight(stored, interleaved=False)
        yield "hindsight, interleaved", loop.with_hindsight(stored, interleaved=True)


def _policy_of(task, seed, variation):
    return ("random", "trained")[(list(tasks.VARIATIONS).index(variation) + seed + len(task)) % 2]


def _without(row, name):
    return {key: value for key, value in row.items() if key != name}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the tasks that were tuned on")
    parser.add_argument("--seed", type=int, nargs="+", default=[0])
    parser.add_argument("--verbose", action="store_true", help="print each mistake")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    runs, right, wrong = Counter(), Counter(), Counter()
    loops, alarms = Counter(), Counter()
    for task in tasks.TUNING if args.tuning else tasks.HELD_OUT:
        for seed in args.seed:
            for policy in ("random", "trained"):
                for code, buffer in planted(task, policy, seed):
                    findings = rbtorch.check_buffer(buffer)
                    codes = [finding.code for finding in findings]
                    runs[code, policy] += 1
                    right[code, policy] += codes == [code]
                    wrong[code] += bool(set(codes) - {code})
                    if args.verbose and codes != [code]:
                        print(task, seed, policy, code, codes, findings.unanswered.get(code))
            for name, stored in correct_loops(task, seed):
                findings = rbtorch.check_buffer(loop.as_buffer(stored))
                loops[name] += 1
                alarms[name] += bool(findings)
                if args.verbose and findings:
                    print("FALSE ALARM", task, seed, name, [each.code for each in findings])
    rows = [
        [code, *(f"{right[code, p]} of {runs[code, p]}" for p in ("random", "trained")), f"{n}"]
        for code, n in wrong.items()
    ]
    print(markdown(["Bug", "Named, random policy", "Named, trained policy", "Other codes"], rows))
    print(f"\nNamed rightly, and nothing else: {right.total()} of {runs.total()}\n")
    rows = [[name, f"{alarms[name]} of {count}"] for name, count in loops.items()]
    print(markdown(["Correct loop", "False alarms"], rows))
    print(f"\nFalse alarms: {alarms.total()} of {loops.total()}")


if __name__ == "__main__":
    main()
