import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import yaml

from rbtorch.report import write_report
from rbtorch.report.sweep_plots import SweepPlots
from rbtorch.report.sweep_reader import read_sweep
from rbtorch.report.sweep_table import table_rows
from rbtorch.training import load_config, train

QUIET = "wandb.mode=disabled report=false checkpoint_every=0"


class Page(HTMLParser):
    """A report as a browser would take it in."""

    def __init__(self, path):
        super().__init__()
        self.tags, self._texts, self._open = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.close()

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag not in ("meta", "link", "img", "br"):
            self._open.append((tag, []))

    def handle_endtag(self, tag):
        opened, pieces = self._open.pop()
        assert opened == tag
        self._texts.append((tag, " ".join("".join(pieces).split())))
        self.handle_data(f"{''.join(pieces)} ")

    def handle_data(self, data):
        if self._open:
            self._open[-1][1].append(data)

    def texts(self, tag):
        return [text for each, text in self._texts if each == tag]

    @property
    def headline(self):
        [text] = self.texts("h1")
        return text

    @property
    def text(self):
        return self.texts("main")[0]

    @property
    def plot_texts(self):
        """The labels in all the plots, each of which must be well-formed XML."""
        sources = [attrs["src"] for tag, attrs in self.tags if tag == "img"]
        plots = [ElementTree.fromstring(base64.b64decode(each.split(",")[1])) for each in sources]
        return [node.text for plot in plots for node in plot.findall(".//{*}text")]


@pytest.fixture(scope="session")
def page_of():
    return lambda *folders: Page(write_report(*folders))


@pytest.fixture(scope="session")
def train_in():
    def run(folder, overrides):
        train(load_config(f"{QUIET} {overrides}".split()), folder=folder)
        return folder

    return run


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory, train_in):
    """A real run of a frozen policy, long and steady enough for every figure. Not to be changed."""
    return train_in(
        tmp_path_factory.mktemp("finished"),
        "agent.freeze_actor=true steps=40000 buffer.capacity=500 log_every=10000 eval.every=10000 "
        "monitor.frozen_every=20000",
    )


@pytest.fixture
def run_copy(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "run")


@pytest.fixture(scope="session")
def edit_json():
    def edit(path, **changes):
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))

    return edit


class FakeSweep:
    """A sweep folder with chosen figures. A job's curve rises from 0 to its score."""

    def __init__(self, path):
        self.path, self._jobs = path, []
        path.mkdir(exist_ok=True)

    def add(
        self,
        varied,
        score=0.0,
        *,
        status="finished",
        env="Task-v0",
        worth=None,
        error=None,
        typed=(),
        config=None,
    ):
        varied = {key: str(value) for key, value in varied.items()}
        name = " ".join(f"{key}={value}" for key, value in varied.items())
        folder = self.path / str(len(self._jobs))
        self._jobs.append(
            {
                "folder": folder.name,
                "name": name,
                "varied": varied,
                "overrides": [*name.split(), *typed],
            }
        )
        (self.path / "sweep.json").write_text(json.dumps({"format_version": 1, "jobs": self._jobs}))
        if status is None:
            return
        folder.mkdir()
        obs = {"status": "ok", "effective_batch_size": worth, "predicted_effective_batch_size": 9.0}
        obs["worth"] = worth
        summary = {"status": status, "error": error, "eval_return": score, "replay": {"obs": obs}}
        (folder / "summary.json").write_text(json.dumps({"format_version": 1, **summary}))
        config = {"env": {"id": env, "kwargs": {}, "wrappers": []}, **(config or {})}
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        rows = [
            {"step": 10, "eval/return": 0.0, "replay/mean_age": 1.0},
            {"step": 20, "eval/return": score, "replay/mean_age": 50.0},
        ]
        (folder / "metrics.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))

    def plots(self):
        sweep = read_sweep(self.path)
        return SweepPlots(sweep.keys, table_rows(sweep))


@pytest.fixture
def sweep(tmp_path):
    return FakeSweep(tmp_path)


@pytest.fixture
def sweep_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: FakeSweep(tmp_path / name)
