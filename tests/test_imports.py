import subprocess
import sys


def test_the_library_loads_no_hydra_wandb_or_matplotlib():
    program = (
        "import sys; from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers, theory;"
        "print(*{'torch', 'hydra', 'wandb', 'matplotlib'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["torch"]
