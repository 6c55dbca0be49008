import base64
import json
import shutil
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from rbtorch.report import write_report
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
    return lambda folder: Page(write_report(folder))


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
