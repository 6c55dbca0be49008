import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import standin_device


@pytest.mark.skipif(not standin_device.IS_POSSIBLE, reason="this torch has no Python backends")
def test_the_tests_on_the_stand_in_device_pass():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/on_device"]
    environment = os.environ | {"STANDIN_DEVICE": "1"}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
