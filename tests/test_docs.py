"""A page's `python` and `sh` blocks run, in order. Commands in `bash` blocks are only parsed.

A guide that has a notebook runs as that, in test_notebook.py.
"""

import importlib
import re
import shlex
import sys
from pathlib import Path

import pytest

from kalmannet_ofdm.cli import _repeat_option, commands
from kalmannet_ofdm.receivers import registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def label(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


def blocks(page):
    return re.findall(r"^```(python|sh|bash|yaml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and not page.with_suffix(".ipynb").exists()],
    ids=label,
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    if page.stem in ("sionna", "nr"):
        pytest.importorskip("sionna.phy", reason="needs the sionna extra")
    monkeypatch.syspath_prepend(tmp_path)
    known, scope = dict(registry.RECEIVERS), {}
    try:
        for language, text in blocks(page):
            if name := re.match(r"# (\w+)\.(py|yaml)\n", text):
                (tmp_path / name[0][2:-1]).write_text(text, encoding="utf-8")
                text = f"from {name[1]} import *"
            if language == "python":
                exec(text, scope)
            for line in re.findall(
                r"(?:^kalmannet-ofdm|-m kalmannet_ofdm) ([^#\n]*)", text.replace("\\\n", " "), re.M
            ):
                command, *arguments = _repeat_option(shlex.split(line), "--channels")
                commands.commands[command].make_context(command, list(arguments))
                if language == "sh":
                    cli(command, *arguments)
    finally:
        registry.RECEIVERS.clear()
        registry.RECEIVERS.update(known)
        for module in tmp_path.glob("*.py"):
            sys.modules.pop(module.stem, None)


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere_and_no_table_is_missing(page):
    text = page.read_text(encoding="utf-8")
    for file, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not section or section in anchors(target), f"{file}#{section}"
    assert re.findall(r"<!-- (\S+) -->\n<!-- end -->", text) == []


def test_every_measured_table_has_one_place_and_a_script():
    written = set()
    for script in (ROOT / "eval").rglob("*.py"):
        source = script.read_text(encoding="utf-8")
        default = re.search(r'^PAGE\b[^=]*= "(.*?)"', source, re.M)
        for page, name in re.findall(r'\bpublish\(\s*(?:PAGE|"(.*?)"),\s*"(.*?)"', source):
            written.add((f"docs/{page or default[1]}", name))
    places = [
        (label(page), name) for page in PAGES for name in re.findall(r"<!-- (?!end )(\S+) -->", prose(page))
    ]
    assert sorted(places) == sorted(written)
    assert all(page.startswith("docs/results/") for page, _ in places)


def test_the_reference_lists_exactly_the_public_names():
    top, packages, _ = re.split(r"^## .*", (ROOT / "docs/api.md").read_text(encoding="utf-8"), flags=re.M)[1:]
    listed = {"": " ".join(re.findall(r"^\| (.*?) \|", top, re.M))}
    listed |= {f".{name}": cell for name, cell in re.findall(r"^\| `([\w.]+)` \| (.*)", packages, re.M)}
    assert len(listed) == 12
    for name, cell in listed.items():
        assert set(re.findall(r"`(\w+)`", cell)) == set(
            importlib.import_module(f"kalmannet_ofdm{name}").__all__
        )
