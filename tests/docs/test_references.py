"""What the manual points to exists: pages, headings, config keys, options, modules and files."""

import pkgutil
import re
import runpy
from urllib.parse import unquote

import pytest
from manual_pages import PAGES, ROOT, code_spans, prose

from zo_precond import ZOPrecondOptimizer
from zo_precond.cli.parser import build_parsers
from zo_precond.finetune.config import RunConfig
from zo_precond.settings import schema

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

KEYS = {key for key, _ in schema.dotted_fields(RunConfig)} | {"optimizer.N"}
# `optimizer.stop_requested` and `train.jsonl` only look like config keys.
MEMBERS = {f"optimizer.{name}" for name in (*dir(ZOPrecondOptimizer), "stop_requested", "phase")}
FILE_TYPES = (".json", ".jsonl", ".csv", ".safetensors", ".py", ".yaml", ".md")


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", prose(page))
    parts = [unquote(target).partition("#") for target in targets if "://" not in target]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


def broken_links(page):
    return [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]


@every_page
def test_links_and_anchors_resolve(page):
    assert broken_links(page) == []


def test_a_broken_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## It's α, `N`\n[a](#its-α-n) [b](#gone) [c](gone.md)", encoding="utf-8")
    assert broken_links(page) == ["page.md#gone", "gone.md#"]


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_pages_that_the_code_names_exist():
    sources = [
        path
        for top in ("zo_precond", "benchmarks", "recipes")
        for path in (ROOT / top).rglob("*.py")
    ]
    named = {n for s in sources for n in re.findall(r"docs/[\w-]+\.md", s.read_text("utf-8"))}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


@every_page
def test_config_keys_in_the_prose_exist(page):
    key = re.compile(r"(?:^|[ \"'])((?:model|data|task|optimizer|train)\.\w+)(?![\w(])")
    named = {name for span in code_spans(page) for name in key.findall(span)}
    assert {name for name in named if not name.endswith(FILE_TYPES)} - KEYS - MEMBERS == set()


@every_page
def test_commands_in_the_prose_exist(page):
    commands = build_parsers()[1]
    for span in code_spans(page):
        if span.startswith("zo-precond ") and not span.startswith("zo-precond COMMAND"):
            usage = commands[span.split()[1]].format_usage()
            assert [flag for flag in re.findall(r"--[\w-]+", span) if flag not in usage] == []


def test_every_command_is_described():
    described = {span.split()[0] for span in code_spans(ROOT / "docs/commands.md")}
    assert set(build_parsers()[1]) <= described


@every_page
def test_modules_and_files_in_the_prose_exist(page):
    for span in code_spans(page):
        if name := re.match(r"zo_precond(\.\w+)+", span):
            pkgutil.resolve_name(name[0])
        path = re.compile(
            r"(?:^| )((?:benchmarks|configs|recipes|scripts|tests|zo_precond)/[\w/.-]*)"
        )
        assert [found for found in path.findall(span) if not (ROOT / found).exists()] == []


def test_the_architecture_page_names_real_files_and_every_package():
    package = ROOT / "zo_precond"
    words = " ".join(code_spans(ROOT / "docs/architecture.md")).split()
    named = [word for word in words if word.endswith((".py", "/"))]
    paths = [f"/{p.relative_to(ROOT).as_posix()}{'/' * p.is_dir()}" for p in package.rglob("*")]
    missing = [name for name in named if not any(path.endswith(f"/{name}") for path in paths)]
    assert [name for name in missing if not (ROOT / name).exists()] == []
    packages = {f"{path.parent.name}/" for path in package.glob("*/__init__.py")}
    assert packages <= {name.partition("/")[0] + "/" for name in named}


def test_the_api_page_is_current():
    pytest.importorskip("lightning")
    expected = runpy.run_path(str(ROOT / "docs/update_api_page.py"))["render"]()
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert page == expected, "Run: python docs/update_api_page.py"
