"""MkDocs hooks: the site's pages that are made from the README, the examples and the source."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
#: The public members that a class gets from internal base classes.
INHERITED = {
    "TorchReplayBuffer": "add, extend, update, truncate_episodes, sample, sample_sequences, "
    "sample_episodes, get, update_priorities, reseed, written, nbytes, writer, "
    "limit_replay_ratio, close_writers"
}
#: What a reader of a module's page looks for first.
FIRST = {"TorchReplayBuffer", "ReplayMonitor", "check_buffer", "Sampler", "Agent", "train"}
#: The files at the repository's root that are pages of the site.
ROOT_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
#: Each public module, with the page of the manual that explains it.
MODULES = {
    "rbtorch.replay": "buffer.md",
    "rbtorch.samplers": "buffer.md#samplers",
    "rbtorch.diagnostics": "diagnostics.md",
    "rbtorch.agents": "agents.md",
    "rbtorch.training": "configuration.md#from-python",
    "rbtorch.report": "reports.md",
    "rbtorch.envs": "environments.md",
    "rbtorch.theory": "theory.md",
    "rbtorch.integrations.sb3": "integrations.md#stable-baselines3",
    "rbtorch.integrations.torchrl": "integrations.md#torchrl",
}


def on_files(files, config):
    pages = {
        page: (ROOT / name).read_text("utf-8").replace("](docs/", "](")
        for name, page in ROOT_PAGES.items()
    }
    for name, content in {**pages, **_api(), "examples.md": _examples()}.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links that leave docs/ in the repository stay inside the site."""
    for name, page in ROOT_PAGES.items():
        markdown = markdown.replace(f"](../{name}", f"]({page}").replace(f"]({name}", f"]({page}")
    # The source is not on the site, so a link to it becomes its path.
    markdown = re.sub(r"\[[^\]]+\]\(\.\./(rbtorch/[^)]+)\)", r"`\1`", markdown)
    return re.sub(
        r"\]\(\.\./examples/([^)]+)\)", lambda link: f"](examples.md#{_anchor(link[1])})", markdown
    )


def _api():
    pages = {}
    # Read from the source, so that the site builds without the optional libraries.
    package = griffe.load("rbtorch", search_paths=[ROOT], allow_inspection=False)
    for module, page in MODULES.items():
        names = package[module.removeprefix("rbtorch.")].exports
        parts = [f"# {module}", f"[The manual]({page}) explains this module with examples."]
        for name in sorted(names, key=lambda name: str(name) not in FIRST):
            options = f"heading_level: 2, inherited_members: [{INHERITED.get(str(name), '')}]"
            parts.append(f"::: {module}.{name}\n    options: {{{options}}}")
        pages[f"api-{module.rpartition('.')[2]}.md"] = "\n\n".join(parts)
    return pages


def _examples():
    parts, folder = ["# Examples"], ROOT / "examples"
    for path in sorted(folder.rglob("*"), key=lambda path: path.parts):
        name = path.relative_to(folder).as_posix()
        if path.parent == folder and path.is_dir() and path.name != "__pycache__":
            parts.append(f"## {name}")
        elif path.suffix in (".py", ".yaml"):
            level = "##" if path.parent == folder else "###"
            parts += [f"{level} {name}", f"```{path.suffix[1:]}\n{path.read_text('utf-8')}```"]
    return "\n\n".join(parts)


def _anchor(name):
    return re.sub(r"[^\w-]", "", name)
