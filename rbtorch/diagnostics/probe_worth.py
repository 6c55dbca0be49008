"""Each probe's worth: from the theory where that holds, and from differences everywhere else."""

from dataclasses import replace

import numpy as np

from rbtorch.diagnostics.batch_law import batch_law
from rbtorch.diagnostics.estimators.worth import batch_noise
from rbtorch.diagnostics.probe_stats import ProbeStats
from rbtorch.diagnostics.recording import Recording
from rbtorch.diagnostics.theory_check import TheoryCheck

# Over this many, a drift that is too mild to be noticed hardly shows within one buffer.
_AMPLE_BUFFER_LENGTHS = 4


def with_worth(recording: Recording, checks: dict[str, TheoryCheck]) -> dict[str, ProbeStats]:
    stats = {name: check.stats for name, check in checks.items()}
    if not len(recording.recent) or not len(recording.buffer):
        return stats
    ids, law = batch_law(recording)
    history, reach = None, recording.buffer.written - ids[-len(law.shares)]
    for name, check in checks.items():
        # The theory uses a steady stream's whole length, and so is the more precise.
        worth = check.steady_worth
        if worth is None or check.inputs.count < _AMPLE_BUFFER_LENGTHS * reach:
            values, rows = history = history or recording.history.read(ids)
            noise = batch_noise(values[:, recording.columns[name]], rows, law)
            # The theory takes any drift for noise, which would put its figure well below this one.
            if worth is None or worth.value**2 < noise.worth.value * noise.worth.low:
                worth = noise.worth
            sampling = noise.sampling
        else:
            sampling = law.noise_weights.sum()
        share = float(np.clip((1 - sampling * worth.value) / max(1 - sampling, 1e-9), 0, 1))
        stats[name] = replace(
            check.stats, worth=worth.value, worth_interval=worth.interval, data_noise=share
        )
    return stats
