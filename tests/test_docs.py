"""The manual's Python and the tutorial's commands run, and the links lead somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config

from rbtorch import __version__, cli
from rbtorch.training import loop

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if snippets(page) and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_python_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, snippet in enumerate(snippets(page), start=1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), namespace)


def test_the_architecture_page_shows_the_training_loop_as_it_is():
    [shown] = re.findall(
        r"```py\n(.*?)```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.S
    )
    assert "".join(shown.split()) in "".join(inspect.getsource(loop).split())
    assert "def train(" in shown and "run.agent.update" in shown


def test_the_tutorial_works_from_top_to_bottom(tmp_path, monkeypatch, capsys, lab):
    monkeypatch.chdir(tmp_path)
    shorter = ["steps=1200", "eval.episodes=2", "eval.every=600"]
    pattern = r'^```(sh|python|yaml)(?: title="(.+?)")?\n(.*?)^```'
    for language, file, text in re.findall(pattern, TUTORIAL.read_text("utf-8"), re.M | re.S):
        if file:
            Path(file).parent.mkdir(exist_ok=True)
            Path(file).write_text(text, "utf-8")
        elif language == "python":
            exec(text, {})
        elif "pip install" not in text:  # tests/cli/test_wheel.py installs it.
            for program, *words in map(shlex.split, text.splitlines()):
                assert program == "rbtorch"
                assert not cli.main(words + shorter * (words[0] == "train")), words
    output = capsys.readouterr().out
    shown = re.findall(r"^│ (.+?) +│", TUTORIAL.read_text("utf-8"), re.M)
    assert {label for label in shown if label not in output} <= {"Best return"} < set(shown)
    assert len(Path("capacities/report.csv").read_text().splitlines()) == 3
    assert lab.weights("blends/0") != lab.weights("blends/2")


def test_the_site_builds_with_every_page_and_the_public_names(tmp_path):
    config = load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path))
    config.plugins.on_startup(command="build", dirty=False)
    build(config)  # Strict: a broken link, or a page that the menu lacks, is an error.
    api = "".join(page.read_text("utf-8") for page in tmp_path.glob("api-*.html"))
    for name in ("replay.TorchReplayBuffer.sample", "training.train", "samplers.Adaptive.adapt"):
        assert f'id="rbtorch.{name}"' in api


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", ROOT / "experiments/README.md"],
    ids=lambda page: page.name,
)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_changelog_and_the_citation_give_the_current_version():
    assert (
        re.findall(r"^## (.+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[0] == __version__
    )
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
