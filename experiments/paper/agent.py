"""Lemmas 5 and 6, Theorems 2 and 3, and corrections 1 and 5."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from scipy.integrate import solve_ivp
from scipy.special import softmax

from experiments.paper import plots
from experiments.paper.checks import REPEATS, Check
from experiments.paper.runs import CREEPING, Run
from rbtorch import theory
from rbtorch.agents.linear_ac import Parameters
from rbtorch.agents.parts.linear_features import random_binary
from rbtorch.agents.parts.step_sizes import StepSize
from rbtorch.envs import FiniteMDP, Garnet

ENV = Garnet(10, 3, 3)
MDP = ENV.transitions, ENV.rewards
LOGITS = np.random.default_rng(0).normal(size=ENV.rewards.shape)
POLICY = softmax(LOGITS, axis=1)
ETA = theory.average_reward(*MDP, POLICY)
COARSE, TABULAR = random_binary(10, 3), np.eye(10)[:, 1:]
CRITICS = {"3 features": COARSE, "tabular critic": TABULAR}


def critic_update(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    weights = np.linspace(-1, 1, TABULAR.shape[1])
    predicted = theory.expected_critic_update(*MDP, POLICY, TABULAR, weights)
    for capacity, batch_size, marker in [(1, 1, "s"), (1000, 32, "x")]:
        run = Run(rng, ENV, capacity=capacity, batch_size=batch_size, **CREEPING)
        run.set(eta=ETA, w=weights, theta=LOGITS)
        run.train(2000)
        updates = [run.mean_updates(20_000).w for _ in range(REPEATS)]
        name = f"N={capacity}, K={batch_size}"
        check = Check("Lemma 5", f"mean critic update, {name}", predicted, updates)
        plots.scatter(axes, check, name, marker)
        yield check
    axes.set(title="Lemma 5: mean critic update")
    axes.legend()


def actor_update(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    gradient = theory.policy_gradient(*MDP, POLICY)
    for name, features in CRITICS.items():
        run = Run(rng, ENV, features=features, **CREEPING)
        run.set(eta=ETA, w=theory.critic_fixed_point(*MDP, POLICY, features), theta=LOGITS)
        run.train(2000)
        updates = [run.mean_updates(20_000).theta for _ in range(REPEATS)]
        if features is TABULAR:
            check = Check("Lemma 6", f"mean actor update is ∇η, {name}", gradient, updates)
        else:
            biased = gradient - theory.actor_bias(*MDP, POLICY, features)
            quantity = f"mean actor update is ∇η - ξ, {name}"
            check = Check("Lemma 6", quantity, biased, updates, gradient)
            axes.plot(gradient.ravel(), check.measured, "k+", label=f"{name}, ξ left out")
        plots.scatter(axes, check, name)
        yield check
    axes.set(title="Lemma 6: mean actor update")
    axes.legend()


def critic_converges(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    times = np.geomspace(300, 300_000, 13).astype(int)
    steps = {"eta_step": StepSize(0.05, 100, 0.8), "critic_step": StepSize(0.1, 100, 0.8)}
    limits = np.append(ETA, theory.critic_fixed_point(*MDP, POLICY, COARSE))
    paths = np.empty((REPEATS, len(times), len(limits)))
    for path in paths:
        run = Run(rng, ENV, features=COARSE, freeze_actor=True, **steps)
        run.set(theta=LOGITS)
        for index, time in enumerate(times):
            run.train(time - run.agent.updates)
            path[index] = np.append(run.parameters.eta, run.parameters.w)

    yield Check("Theorem 2", "η after 300,000 steps", ETA, paths[:, -1, 0])
    yield Check("Theorem 2", "w after 300,000 steps", limits[1:], paths[:, -1, 1:])
    # The right mean is not yet convergence: the scatter must vanish too, as the step size's root.
    distances = np.linalg.norm(paths - limits, axis=2)
    late = times >= 9000
    slopes = np.polyfit(np.log(times[late]), np.log(distances[:, late]).T, 1)[0]
    yield Check("Theorem 2", "power at which the distance falls", -0.8 / 2, slopes, 0)

    typical = np.exp(np.log(distances).mean(axis=0))
    axes.loglog(times, distances.T, ".", color="0.8", markersize=3)
    axes.loglog(times, typical, "o", markersize=4, label=f"geometric mean of {REPEATS} runs")
    rate = typical[-1] * (times[late] / times[-1]) ** -0.4
    axes.loglog(times[late], rate, linewidth=1.2, label="slope of √(step size)")
    axes.set(title="Theorem 2: (η, w) converges", xlabel="step", ylabel="distance to the limit")
    axes.legend()


def actor_converges(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    """θ should follow the ODE `θ' = ∇η - ξ` in the box, with the sum of its steps as time."""
    times = np.geomspace(1000, 1_000_000, 13).astype(int)
    actor_step, bound = StepSize(0.02, 1e5, 0.8), 3.0
    clock = np.cumsum(actor_step(np.arange(times[-1])))[times - 1]
    options = {"actor_step": actor_step, "theta_bound": bound}
    for name, features in CRITICS.items():
        ode = _rewards_along_the_ode(features, bound, clock)
        curves = [
            _learning_curve(Run(rng, ENV, features=features, **options), times) for _ in range(4)
        ]
        curves = np.array(curves)
        quantity = f"η_θ where the ODE ends, {name}"
        yield Check("Theorem 3", quantity, ode[-1], curves[:, -1], ode[0], tolerance=0.001)
        plots.curve(axes, times, Check("Theorem 3", "η_θ on the way", ode, curves), name)
    best = theory.optimal_average_reward(*MDP)
    plots.rival_curve(axes, times, best, "optimum, θ unbounded")
    axes.set(title="Theorem 3: θ follows its ODE", xlabel="step", ylabel="exact average reward")
    axes.set(xscale="log")
    axes.legend()


def actor_sign(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    env, times = Garnet(30, 4, 3), np.geomspace(100, 500_000, 13).astype(int)
    best = theory.optimal_average_reward(env.transitions, env.rewards)
    worst = -theory.optimal_average_reward(env.transitions, -env.rewards)
    # Negating the rewards negates η, w and δ, so it gives exactly the θ of the printed sign.
    for name, sign, end, rival in [("ascent", 1, best, worst), ("printed sign", -1, worst, best)]:
        signed = FiniteMDP(env.transitions, sign * env.rewards)
        curves = sign * np.array([_learning_curve(Run(rng, signed), times) for _ in range(4)])
        quantity, tolerance = f"η_θ after 500,000 steps, {name}", 0.02 * (best - worst)
        yield Check("Correction 1", quantity, end, curves[:, -1], rival, tolerance)
        (dots,) = axes.semilogx(times, curves.mean(axis=0), "o", markersize=3, label=name)
        axes.axhline(end, color=dots.get_color(), linewidth=1.2)
    axes.set(title="1. The printed sign finds the worst policy", xlabel="step")
    axes.set(ylabel="exact average reward")
    axes.legend()


def staleness(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    """Change the policy under a full buffer, and watch the next 2,000 updates."""
    horizon, capacities = 2000, (10, 100, 1000, 10_000)
    old_logits = 3 * theory.optimal_policy(*MDP)
    now = Parameters(ETA, theory.critic_fixed_point(*MDP, POLICY, TABULAR), LOGITS)
    fresh = _updates_from(POLICY, now)
    stale = _updates_from(softmax(old_logits, axis=1), now)
    stationary = theory.stationary_distribution(theory.induced_chain(ENV.transitions, POLICY))
    old_shares = [np.clip(1 - np.arange(1, horizon + 1) / n, 0, 1).mean() for n in capacities]

    def after_the_change(capacity: int) -> Parameters:
        run = Run(rng, ENV, capacity=capacity, **CREEPING)
        run.set(theta=old_logits)
        run.train(capacity + 100)
        run.set(**now._asdict())
        run.env.state = rng.choice(len(stationary), p=stationary)
        return run.mean_updates(horizon)

    measured = [[after_the_change(n) for n in capacities] for _ in range(REPEATS)]
    checks = []
    for part, name in enumerate(["η", "critic", "actor"]):
        predicted = [share * stale[part] + (1 - share) * fresh[part] for share in old_shares]
        updates = [[update[part] for update in repeat] for repeat in measured]
        quantity = f"{name} update after the policy moves"
        lemmas = [fresh[part]] * len(capacities)
        checks.append(Check("Correction 5", quantity, predicted, updates, lemmas))
    yield from checks

    plots.curve(axes, capacities, checks[0], "bias of η's update")
    c_z = _reward_autocovariance()
    worth = [theory.effective_batch_size(c_z, capacity=n, batch_size=8) / 8 for n in capacities]
    axes.plot(capacities, worth, "--", linewidth=1.2, label="$K_{eff} / K$ of the reward")
    axes.set(title="5. A large buffer is stale", xlabel="capacity", xscale="log")
    axes.legend()


def _learning_curve(run: Run, times: np.ndarray) -> list[float]:
    curve = []
    for time in times:
        run.train(time - run.agent.updates)
        policy = run.agent.policy_table()
        curve.append(theory.average_reward(run.env.transitions, run.env.rewards, policy))
    return curve


def _rewards_along_the_ode(features: np.ndarray, bound: float, clock: np.ndarray) -> list[float]:
    def policy(theta: np.ndarray) -> np.ndarray:
        return softmax(np.clip(theta, -bound, bound).reshape(LOGITS.shape), axis=1)

    def velocity(_: float, theta: np.ndarray) -> np.ndarray:
        update = theory.expected_actor_update(*MDP, policy(theta), features).ravel()
        return np.where((np.abs(theta) >= bound) & (update * theta > 0), 0, update)

    path = solve_ivp(velocity, (0, clock[-1]), np.zeros(LOGITS.size), t_eval=clock, rtol=1e-4)
    return [theory.average_reward(*MDP, policy(theta)) for theta in path.y.T]


def _updates_from(behaviour: np.ndarray, parameters: Parameters) -> Parameters:
    """The expected updates of a tabular agent at `parameters`, on rows from another policy."""
    stationary = theory.stationary_distribution(theory.induced_chain(ENV.transitions, behaviour))
    visits = stationary[:, None] * behaviour
    values = TABULAR @ parameters.w
    delta = visits * (ENV.rewards - parameters.eta + ENV.transitions @ values - values[:, None])
    return Parameters(
        eta=(visits * ENV.rewards).sum() - parameters.eta,
        w=delta.sum(axis=1) @ TABULAR,
        theta=delta - softmax(parameters.theta, axis=1) * delta.sum(axis=1, keepdims=True),
    )


def _reward_autocovariance() -> np.ndarray:
    """The reward is a function of the chain of (state, action) pairs."""
    pairs = (ENV.transitions[..., None] * POLICY).reshape(POLICY.size, POLICY.size)
    return theory.chain_autocovariance(pairs, ENV.rewards.ravel(), max_lag=200)
