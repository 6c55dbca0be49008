"""Small runs of the releases, with what their policies did.

`python runs.py FILE.zip` records those of the latest release.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import torch
from gymnasium.vector.utils import batch_space, iterate

from rbtorch import cli
from rbtorch.training import load_config, load_policy, train

CODE = Path(__file__).parent / "code"
STEPS, LATER = 60, 80
SHORT = (
    f"steps={STEPS} warmup=20 batch_size=8 buffer.capacity=64 eval.episodes=2 eval.max_steps=20 "
    "eval.every=30 wandb.mode=disabled report=false monitor.enabled=false"
)
CARTPOLE, PENDULUM = "env=gym env.id=CartPole-v1", "env=gym env.id=Pendulum-v1"
SMALL = "agent.network.hidden=[8]"
DQN, SAC = f"agent=dqn {SMALL} {CARTPOLE}", f"agent=sac {SMALL} {PENDULUM}"
RUNS = {
    "normalised": f"{SAC} env.normalize=true agent.lr_half_life=30",
    "crossq": f"agent=crossq {SMALL} {PENDULUM}",
    "wide_twins": f"agent=td3 agent.network.hidden=[130] {PENDULUM}",
    "layer_norm": f"{SAC} +agent.critic_options.layer_norm=true agent.learn_temperature=false",
    "hindsight": f"experiment=dqn_bit_flipping {SMALL} update_every=1 updates=1",
    "qr_dqn": f"agent=qr_dqn agent.network.hidden=[8,8] {CARTPOLE} agent.quantiles=3",
    "neural_ac": f"agent=neural_ac {SMALL} {CARTPOLE} agent.optimiser=sgd agent.tau=0.5",
    "cnn": "experiment=dqn_minatar_breakout agent.network.channels=[2] agent.network.hidden=[4]",
}
VARIANTS = {
    name: f"{SAC if name in ('OwnChoose', 'OwnCriticLoss') else DQN} agent._target_=variants.{name}"
    for name in (
        "OwnAct",
        "OwnChoose",
        "OwnCollect",
        "OwnCriticLoss",
        "OwnUpdate",
        "OwnNextValue",
        "FromScratch",
    )
}
#: The runs in the archive of 0.3.0.
LATEST = {
    "recurrent": f"agent=r2d2 {SMALL} {CARTPOLE} agent.memory=4 agent.sequence_length=6",
    "vector": f"{DQN} env.vector=native env.num_envs=4 env.normalize=true agent.optimiser=rmsprop",
    "three_critics": f"{SAC} agent.critics=3 agent.weight_decay=0.1 agent.reset_every=25",
    "masked": f"agent=dqn {SMALL} env=gym env.id=since_0_3:Masked-v0 env.action_mask=true",
    "compressed": f"agent=dqn {SMALL} env=gym env.id=since_0_3:Wide-v0 buffer.compress=true",
    "own": f"{DQN} agent._target_=since_0_3.Remembering",
}
PACKED = f"-m {SAC} {SHORT} seed=0,1 pack=2 hydra.sweep.dir=packed"
COMPARED = f"{DQN} {SHORT} agent.lr=1e-3,1e-2 --max-seeds 3 hydra.sweep.dir=compared"


def config(overrides):
    return load_config(f"{overrides} {SHORT}".split(), config_dir=CODE)


def actions(run, **options):
    """What a run's policy does on ten fixed observations."""
    policy = load_policy(run, config_dir=CODE, **options)
    space = policy.observation_space
    rows = batch_space(space, 10)
    rows.seed(0)
    if (state := policy.initial_state(10)) is not None and not policy.acts_through_adaptor:
        obs = torch.from_numpy(0.1 * rows.sample())
        return policy.select_actions(obs, state, explore=False)[1].detach().numpy()
    scale = 0.1 if getattr(space, "dtype", None) == np.float32 else 1
    return np.array(
        [policy.act(o if scale == 1 else o * scale) for o in iterate(rows, rows.sample())]
    )


def record(archive):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, overrides in LATEST.items():
            train(config(overrides), folder=name)
        assert cli.main(["compare", *COMPARED.split()]) == 0
        for run in LATEST:
            np.savez(f"{run}/actions.npz", last=actions(run), best=actions(run, best=True))
            with tempfile.TemporaryDirectory() as other:
                later = load_config([f"resume={run}", f"steps={LATER}"], config_dir=CODE)
                train(later, folder=other)
                shutil.copy(Path(other, "weights.safetensors"), f"{run}/later.safetensors")
        for path in [*Path().rglob("*.log"), *Path().rglob("*.lock")]:
            path.unlink()
        shutil.make_archive(str(archive.with_suffix("")), "zip")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
