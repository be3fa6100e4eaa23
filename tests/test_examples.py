"""The packaged examples: in a clone, and in a wheel that is built from the source distribution."""

import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from zo_precond.examples import copy_example, list_examples
from zo_precond.finetune.config import load_config
from zo_precond.settings.errors import UserError

ROOT = Path(__file__).parents[1]


def files_in(folder):
    paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


def listed_names():
    return [line.split()[0] for line in list_examples().splitlines() if line[:3].count(" ") == 2]


def test_the_listed_examples_cover_every_file(tmp_path):
    names = listed_names()
    assert len(set(names)) == len(names)
    for name in names:
        copy_example(name, tmp_path / name)
    shipped = files_in(ROOT / "configs") | files_in(ROOT / "recipes")
    assert set(files_in(tmp_path).values()) == set(shipped.values())


def test_the_list_says_what_an_example_does():
    assert "copa The likelier cause or effect, of two." in " ".join(list_examples().split())
    assert max(map(len, list_examples().splitlines())) < 80


def test_a_copied_config_reads_the_copied_files(tmp_path):
    config, train, validation = copy_example("chat", tmp_path / "new folder")
    assert config == tmp_path / "new folder/chat.yaml"
    data = load_config(config).data
    assert str(train) in str(data.train)
    assert str(validation) in str(data.validation)
    assert tmp_path / "rewards.py" in copy_example("sst2_reward", tmp_path)


@pytest.mark.parametrize("name", ["sst2", "sst2.yaml", "configs/sst2.yaml"])
def test_a_name_may_be_written_as_a_path(tmp_path, name):
    assert copy_example(name, tmp_path) == [tmp_path / "sst2.yaml"]


@pytest.mark.parametrize("mine", ["chat.yaml", "chat/validation.jsonl", "chat"])
def test_a_file_in_the_way_is_kept_and_nothing_is_written(tmp_path, mine):
    (tmp_path / mine).parent.mkdir(exist_ok=True)
    (tmp_path / mine).write_text("mine")
    with pytest.raises(UserError, match=f"{mine}( already exists|: it is a file)"):
        copy_example("chat", tmp_path)
    assert files_in(tmp_path) == {Path(mine): b"mine"}


def test_an_unchanged_data_file_is_not_in_the_way(tmp_path):
    copies = copy_example("chat", tmp_path)
    copies[0].unlink()
    assert copy_example("chat", tmp_path) == copies


@pytest.mark.parametrize(
    ("name", "hint"), [("sts2", "Did you mean 'sst2'"), ("../LICENSE", "chat")]
)
def test_an_unknown_name_is_refused(tmp_path, name, hint):
    with pytest.raises(UserError, match=f"no example named.*{hint}"):
        copy_example(name, tmp_path)


def test_a_wheel_carries_the_package_and_the_examples(tmp_path, monkeypatch):
    build = pytest.importorskip("hatchling.build")
    monkeypatch.chdir(ROOT)
    with tarfile.open(tmp_path / build.build_sdist(str(tmp_path))) as archive:
        archive.extractall(tmp_path / "source", filter="data")
    monkeypatch.chdir(next((tmp_path / "source").iterdir()))
    with zipfile.ZipFile(tmp_path / build.build_wheel(str(tmp_path))) as wheel:
        wheel.extractall(tmp_path / "site")
    package = tmp_path / "site/zo_precond"
    assert files_in(ROOT / "zo_precond").items() <= files_in(package).items()
    for folder in ("configs", "recipes"):
        assert files_in(package / folder) == files_in(ROOT / folder)
    code = "import zo_precond.examples as e; print(e.__file__); print(e.list_examples())"
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", code], cwd=package.parent
    )
    assert printed.decode() == f"{package / 'examples.py'}\n{list_examples()}\n"
