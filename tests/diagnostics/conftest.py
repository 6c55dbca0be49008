import pytest

from experiments.studies.calibration import pendulum


@pytest.fixture(scope="session")
def pendulum_observations():
    return pendulum(seed=1, steps=60_000)
