"""Every logged metric. The monitor, the report's plots and the manual's table all read this."""

from typing import NamedTuple


class Metric(NamedTuple):
    #: Its name in prose, as a plot's title.
    label: str
    unit: str
    meaning: str
    #: Whether `NAME_low` and `NAME_high`, the ends of a 95% interval, are logged with it.
    has_interval: bool


# A paragraph is `name | label | unit`, then the meaning. A name with ± has an interval.
_TABLE = """
train/reward | Training reward per step | reward
The mean stored reward since the last line, after any wrappers and with exploration.

train/episode_return | Training episode return | return
The mean over the episodes that ended since the last line, with exploration. Returns are the
task's own, before any wrapper changes the reward.

train/episode_length | Training episode length | steps
The mean over the episodes that ended since the last line.

train/updates | Updates | updates
The gradient updates so far.

train/steps_per_second | Speed | steps a second
The mean over the run so far, without evaluation, logging and checkpoints.

train/policy_lag | Policy lag | updates
With actors, how many updates old the weights that collected a transition were when it was stored.
It is the mean since the last line.

eval/return | Evaluation return | return
The mean return of the policy without exploration, on the same seeds each time.

eval/return_std | Spread of the evaluation return | return
The standard deviation over the episodes of one evaluation.

eval/success_rate | Success rate | share
The share of episodes that ended in success, if `info` has `is_success` or `success`.

eval/any_success_rate | Success rate at any step | share
The share of episodes with a success at any step, as Meta-World counts it.

eval/average_reward | Exact average reward | reward per step
The policy's long-run reward per step, solved exactly on a finite MDP.

eval/optimal_average_reward | Optimal average reward | reward per step
That of the best policy on the finite MDP.

replay/findings | Findings | likely bugs
How many kinds of bug the monitor's checks have found in the stored transitions. Each is described
in a warning, and at the top of the run's summary.

replay/gradient/worth ± | Effective batch size of the gradient | independent samples
How many independent transitions would give as steady a gradient of the critic's loss as one batch
does. Far below the batch size, the transitions in a batch repeat each other.

replay/gradient/sampling_noise | Sampling noise of the gradient | share
The share of the gradient's variance that comes from which transitions were drawn. A larger batch
lowers it.

replay/gradient/data_noise | Data noise of the gradient | share
The share of the gradient's variance that comes from which data was collected. Only more data in
the buffer lowers it.

replay/gradient/noise_scale | Gradient noise scale | transitions
The batch size at which the gradient's noise equals its signal (McCandlish et al., 2018). A batch
well below it is mostly noise. If the signal is too weak to see, this is a lower bound.

replay/fresh_td_ratio ± | Fresh TD ratio | ratio
The mean absolute TD error of transitions not yet sampled, divided by that of replayed ones, over
the last 4,000 updates. Above 1, the critic overfits or the policy has reached new states. Below 1,
its error lies in older transitions.

replay/fill | Fill | transitions
The transitions stored. If this never reaches the capacity, the capacity has no effect.

replay/window | Window | transitions
How many of the newest transitions the Adaptive sampler draws from.

replay/mean_age | Mean age | transitions
How many transitions were stored after a sampled one, on average over the latest batches.

replay/age_in_updates | Age in updates | updates
The updates between a transition's arrival and its use, on average over the latest batches.

replay/replay_ratio | Replay ratio | draws per transition
The transitions drawn for each one stored.

replay/reuse | Reuse | draws
How often a transition was drawn before it was overwritten.

replay/never_sampled | Never sampled | share
The share of overwritten transitions that were never drawn. If it is high, update more often, or
use the Reshuffle sampler.

replay/<probe>/worth ± | Effective batch size | independent samples
How many independent transitions would give as steady a mean of this signal as one batch does. It
exceeds the batch size where transitions cancel, as under the Stratified sampler.

replay/<probe>/data_noise | Data noise | share
The share of a batch mean's variance that a larger batch would leave.

replay/<probe>/ok | Theory check passed | 0 or 1
It is 1 if the next two are both known and agree. That needs a stream that has stopped changing.

replay/<probe>/effective_batch_size ± | Effective batch size, measured | independent samples
The effective batch size on a steady stream, from the batches really drawn.

replay/<probe>/predicted_effective_batch_size ± | Effective batch size, predicted | independent samples
The same by theory, from the stream and the sampler, at the current fill.

replay/<probe>/correlation_time | Correlation time | steps
The area τ under the signal's autocorrelation, which is 1 for white noise. A uniform batch of K has
an effective size of 0.9 K from about 9 K (τ - 1) stored transitions on.

replay/<probe>/dominant_period | Dominant period | steps
The length of the signal's strongest cycle, if one stands out. It is often the episode length.

replay/<probe>/input_autocorrelation | Autocorrelation of the stream | correlation
The correlation of successive transitions of one environment, which an online update would see.

replay/<probe>/batch_autocorrelation | Autocorrelation of batches | correlation
The correlation of successive batch means. Near 1, each update repeats the last one.

replay/frozen/td_effective_batch_size ± | Effective batch size of the TD error | independent samples
It is predicted at fixed parameters, as if all stored transitions were like the newest 8,192.

replay/frozen/td_correlation_time | Correlation time of the TD error | steps
Far above `n_step`, the critic is wrong in the same direction for long stretches.

replay/frozen/gradient_correlation ± | Agreement of successive gradients | cosine
The mean cosine between the gradients of the last 9 batches, at fixed parameters. Near 1 they
agree, and near 0 each is mostly noise.

replay/live/<signal>/mean | Mean of a live signal | the signal's
The mean of a signal given to `observe`, such as `td_error`, over the last 4,096 updates.

replay/live/<signal>/std | Spread of a live signal | the signal's
The standard deviation of its batch means, which includes the movement of the parameters.

replay/live/<signal>/autocorrelation | Autocorrelation of a live signal | correlation
The correlation of its successive batch means.
"""  # noqa: E501


def _entry(paragraph: str) -> tuple[str, Metric]:
    head, *lines = paragraph.splitlines()
    name, label, unit = head.split(" | ")
    return name.removesuffix(" ±"), Metric(label, unit, " ".join(lines), name.endswith("±"))


METRICS = dict(map(_entry, _TABLE.strip().split("\n\n")))


def logged(group: str, values: dict, name: str = "") -> dict[str, float]:
    """Those of `values` that the table lists in `group` and that exist, with their intervals.

    `name` takes the place of the group's last part, such as `<probe>`.
    """
    prefix, found = f"{group.rpartition('/')[0]}/{name}" if name else group, {}
    for key, value in values.items():
        if value is not None and f"{group}/{key}" in METRICS:
            found[f"{prefix}/{key}"] = float(value)
            if interval := values.get(f"{key}_interval"):
                found[f"{prefix}/{key}_low"], found[f"{prefix}/{key}_high"] = interval
    return found
