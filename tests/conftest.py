import os

# Set before torch, W&B or Ray load, and inherited by every subprocess that a test starts.
os.environ.update(
    OMP_NUM_THREADS="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    RAY_USAGE_STATS_ENABLED="0",
)

pytest_plugins = ["tests.lab"]
