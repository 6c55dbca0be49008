import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from rbtorch import __version__

CHECKOUT = Path(__file__).parents[2]


def test_the_wheel_trains_and_reports_from_another_folder(tmp_path):
    # From a copy, because setuptools leaves its build folders beside the source.
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("rbtorch", "conf"):
        shutil.copytree(
            CHECKOUT / name, source / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    [wheel] = tmp_path.glob(f"rbtorch-{__version__}-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
        shipped = set(archive.namelist())
    configs = {
        f"rbtorch/{path.relative_to(source).as_posix()}" for path in source.glob("conf/**/*.yaml")
    }
    modules = {path.relative_to(source).as_posix() for path in source.glob("rbtorch/**/*.py")}
    assert configs | modules | {"rbtorch/py.typed"} <= shipped

    script = (
        "import rbtorch.cli, rbtorch.conf\n"
        "print(rbtorch.cli.__file__, rbtorch.conf.__file__, sep='\\n')\n"
        "raise SystemExit(rbtorch.cli.main())"
    )
    overrides = "experiment=dqn_cartpole steps=30 warmup=20 eval.episodes=1 monitor.enabled=false"
    done = subprocess.run(
        [sys.executable, "-c", script, "train", *overrides.split(), "wandb.mode=disabled"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert all(Path(line).is_relative_to(site) for line in done.stdout.splitlines()[:2])
    assert len(list(tmp_path.glob("outputs/*/*/report.html"))) == 1
    [summary] = tmp_path.glob("outputs/*/*/summary.json")
    assert json.loads(summary.read_text())["rbtorch_version"] == __version__
