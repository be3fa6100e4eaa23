"""The YAML reader and the overrides, on a schema of the tests' own."""

import codecs
from typing import ClassVar, Literal

import pytest
from pydantic import AliasChoices, Field

from zo_precond.finetune.config import dump_config, load_section
from zo_precond.settings import yaml_reader
from zo_precond.settings.base import Section
from zo_precond.settings.errors import UserError


class Inner(Section):
    rate: float = Field(default=1.0, gt=0, description="How fast.")
    count: int | None = Field(default=7, validation_alias=AliasChoices("count", "N"))
    size: float | Literal["auto"] = "auto"


class Outer(Section):
    inner: Inner = Inner()
    text: str = ""
    file: str | None = None
    words: dict[str, str] = Field(default={})
    sizes: list[int] = Field(default=[])
    flag: bool = False
    mode: Literal["fast", "careful"] = "fast"

    path_keys: ClassVar = ("file",)


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "config.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_section(Outer, path, overrides)

    return load


TEXT = "text: café\r\ninner:\r\n  rate: 0.5\r\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
        TEXT.replace("é", "e\u0301"),
        f"---\n{TEXT}---\n",
    ],
)
def test_ways_of_saving_a_file_agree(load, content):
    assert load(content) == Outer(text="café", inner=Inner(rate=0.5))


def test_the_schema_types_unquoted_scalars(load):
    config = load(
        "inner: {rate: 1e-3, count: 1e3, size: 2E-4}\nflag: yes\ntext: 1.10\nmode: Careful\n"
        "sizes: [010, 1_000]\nwords: {0: No, 1: Yes, true: True, null: null, off: 2024-01-01}"
    )
    assert config.inner == Inner(rate=0.001, count=1000, size=0.0002)
    assert (config.flag, config.text, config.mode, config.sizes) == (
        True,
        "1.10",
        "careful",
        [10, 1000],
    )
    assert config.words == {
        "0": "No",
        "1": "Yes",
        "true": "True",
        "null": "null",
        "off": "2024-01-01",
    }


def test_anchors_merge_and_do_not_share_state(load):
    config = load("words: {<<: &a {x: one, y: two}, y: three}\ninner:\n")
    assert config.words == {"x": "one", "y": "three"}
    assert config.inner == Inner()


@pytest.mark.parametrize(
    ("override", "key", "value"),
    [
        ("text={a}: it's #1", "text", "{a}: it's #1"),
        ("text={a}", "text", "{a}"),
        ("text=a=b", "text", "a=b"),
        ('text="{a}\\n"', "text", "{a}\n"),
        ('text="{a}" or "{b}"', "text", '"{a}" or "{b}"'),
        ("text=null", "text", "null"),
        ("file=null", "file", None),
        ("words.0= bad", "words", {"0": " bad", "1": "b"}),
        ("words={no: No, yes: Yes}", "words", {"no": "No", "yes": "Yes"}),
        ("sizes=[1,2]", "sizes", [1, 2]),
        ("sizes=3", "sizes", [3]),
        ("inner.N=3", "inner", Inner(count=3)),
        ("inner.count=None", "inner", Inner(count=None)),
        ("--flag=true", "flag", True),
    ],
)
def test_overrides(load, override, key, value):
    config = load("words: {0: a, 1: b}\nfile: x\ninner: {count: 2}", override)
    assert getattr(config, key) == value


@pytest.mark.parametrize(
    ("content", "override", "message"),
    [
        (
            "inner: {rat: 1}",
            None,
            r"config.yaml: Unknown key 'inner.rat'. Did you mean 'inner.rate'",
        ),
        ("rate: 1", None, "Did you mean 'inner.rate'"),
        ("zzz: 1", None, "Choose from: inner, text"),
        ("inner.rate: 1", None, "indented"),
        ("inner: {rate:1}", None, "space after the colon"),
        ("inner: {count: 1, N: 2}", None, "inner.count is given twice"),
        ("inner: 3", None, "is a section.*inner.rate"),
        ("inner: {rate: -1}", None, r"inner.rate is -1, but it should be greater than 0.*How fast"),
        ("inner: {rate: nan}", None, "inner.rate is 'nan'.*finite"),
        ("inner: {count: true}", None, "inner.count is 'true'.*integer"),
        ("inner: {count: 1.5}", None, "inner.count is 1.5.*integer"),
        ("inner: {size: atuo}", None, "a valid number or 'auto'. Did you mean 'auto'"),
        ("mode: carful", None, "Did you mean 'careful'"),
        ("sizes: [1, x]", None, "sizes.1 is 'x'"),
        ("text: {a}", None, "in quotes"),
        ("flag: true\ntext: {a} b", None, "line 2.*quote text"),
        ("text: a\nflag: true\ntext: b", None, "line 3: the key 'text' appears twice"),
        ("sizes: [*.bias]", None, "in quotes"),
        ("inner:\n\trate: 1", None, "line 2.*not tabs"),
        ('text: "C:\\data"', None, "single quotes"),
        ("flag: true\n---\nflag: false", None, "second document"),
        ("# nothing", None, "is empty"),
        ("- a", None, "not a config"),
        ("text: a\0", None, "not YAML"),
        (b"flag: true\ntext: caf\xe9", None, "line 2.*UTF-8"),
        ("flag: true", "inner.rte=1", "Did you mean 'inner.rate'"),
        ("flag: true", "flag", "key=value"),
        ("flag: true", "flag.x=1", "flag has no keys"),
        ("flag: true", "sizes=[1,", "override of sizes"),
    ],
)
def test_bad_input_names_the_cause(load, content, override, message):
    with pytest.raises(UserError, match=message):
        load(content, *filter(None, [override]))


def test_tags_construct_nothing(load, tmp_path):
    with pytest.raises(UserError, match="tags"):
        load(f"text: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert not (tmp_path / "made").exists()


def multiplying_aliases():
    levels = [f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]" for i in range(1, 10)]
    return "\n".join(["a0: &a0 [x]", *levels])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param("#" * (yaml_reader.MAX_BYTES + 1), "256 KiB", id="size"),
        pytest.param("a: " + "[" * 5000, "20 levels", id="depth"),
        pytest.param(
            f"a: &a {'[' * 15}{']' * 15}\nb: {'[' * 15}*a{']' * 15}",
            "20 levels",
            id="aliased depth",
        ),
        pytest.param("a: &a x\nb: [" + "*a, " * 101 + "]", "more aliases", id="aliases"),
        pytest.param(multiplying_aliases(), "20,000", id="expansion"),
        pytest.param("a: &a [*a]", "20 levels", id="cycle"),
    ],
)
def test_limits(load, content, message):
    with pytest.raises(UserError, match=message):
        load(content)


def test_a_missing_config_offers_its_neighbour(tmp_path):
    (tmp_path / "sst2.yaml").touch()
    with pytest.raises(UserError, match=r"Did you mean .*sst2\.yaml"):
        load_section(Outer, tmp_path / "sst.yaml")


def test_paths_in_a_file_start_beside_it_and_overrides_in_the_working_directory(
    load, tmp_path, monkeypatch
):
    work = tmp_path / "work"
    work.mkdir()
    monkeypatch.chdir(work)
    for path in (tmp_path / "both", work / "both", work / "here"):
        path.touch()
    assert load("file: both").file == str(tmp_path / "both")
    assert load("file: here").file == str(work / "here")
    assert load("file: here", "file=both").file == str(work / "both")
    assert load("file: owner/name").file == "owner/name"


@pytest.mark.parametrize(
    "text", ["1e-3", "null", "", " a\n\tb ", "No", "{x}: #", "é\x85\u2028", "<<"]
)
def test_a_dump_loads_again(load, text):
    config = Outer(text=text, words={text: text}, inner=Inner(count=None, rate=1e-7))
    assert load(dump_config(config)) == config
