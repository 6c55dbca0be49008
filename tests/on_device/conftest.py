"""These tests have the device "gpu". Only the subprocess of test_on_device.py collects them."""

import os

from tests import standin_device

if os.environ.get("STANDIN_DEVICE"):
    standin_device.install()
else:
    collect_ignore_glob = ["test_*.py"]
