"""A run's config, and what overrides do to the default job."""

import subprocess
import sys
from pathlib import Path

import pytest

from zo_precond.finetune.config import dump_config, load_config
from zo_precond.finetune.config.run import DEFAULT_JOB
from zo_precond.settings.errors import UserError

HUB_CONFIG = """
model: {name: owner/model, revision: v1}
data: {name: owner/glue, subset: sst2, validation_split: test}
task: {template: "{sentence} It was", label_words: {0: No, 1: Yes}}
optimizer: {alpha: 1e-3, N: 4}
train: {steps: 10}
"""


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hub.yaml").write_text(HUB_CONFIG)
    Path("mine.csv").touch()


def test_what_users_write():
    config = load_config("hub.yaml")
    assert config.task.label_words == {"0": "No", "1": "Yes"}
    assert (config.optimizer.alpha, config.optimizer.num_samples) == (0.001, 4)
    assert load_config("hub.yaml", ["optimizer.num_samples=9"]).optimizer.num_samples == 9


def test_the_default_job_ignores_namesakes_in_the_working_directory():
    packaged = Path(load_config().data.train)
    Path(packaged.name).touch()
    assert Path(load_config().data.train) == packaged
    assert packaged.parent == DEFAULT_JOB.parent


def test_own_training_rows_are_not_validated_on_the_packaged_ones(tmp_path):
    data = load_config(None, ["data.train=mine.csv"]).data
    assert (data.train, data.validation) == (str(tmp_path / "mine.csv"), None)
    both = load_config(None, ["data.validation=mine.csv", "data.train=mine.csv"]).data
    assert both.validation == str(tmp_path / "mine.csv")


def test_a_file_and_a_hub_name_displace_each_other():
    data = load_config("hub.yaml", ["data.train=mine.csv"]).data
    assert (data.name, data.subset) == (None, None)
    data = load_config(None, ["data.name=owner/set"]).data
    assert (data.name, data.train, data.validation) == ("owner/set", None, None)
    data = load_config("hub.yaml", ["data.name=owner/other"]).data
    assert (data.subset, data.validation_split) == (None, None)


def test_another_kind_of_task_starts_afresh_on_the_default_job():
    assert load_config(None, ["task.kind=language_modeling"]).task.columns() == ["text"]
    assert load_config(None, ["task.kind=classification"]).task == load_config().task


def test_another_model_or_budget_drops_what_belonged_to_the_old():
    config = load_config("hub.yaml", ["model.name=other", "train.max_forward_passes=500"])
    assert (config.model.revision, config.train.steps) == (None, None)


def test_the_baseline_runs_from_a_config_for_ours():
    optimizer = load_config("hub.yaml", ["optimizer.name=mezo", "optimizer.lr=1e-6"]).optimizer
    assert (optimizer.alpha, optimizer.num_samples) == (1e-3, None)
    assert load_config("hub.yaml", ["optimizer.name=zo_precond"]).optimizer.num_samples == 4


def test_the_resolved_config_loads_from_another_directory(tmp_path, monkeypatch):
    Path("model").mkdir()
    Path("rewards.py").touch()
    overrides = ["model.name=model", "data.train=mine.csv", "task.reward=rewards.py:score"]
    config = load_config(None, [*overrides, "train.save_every=null"])
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    Path("config.yaml").write_text(dump_config(config), encoding="utf-8")
    assert load_config("config.yaml") == config
    assert config.model.name == str(tmp_path / "model")
    assert config.task.reward == f"{tmp_path / 'rewards.py'}:score"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.learning_rate=1", "Did you mean 'optimizer.lr'"),
        ("steps=1", "Did you mean 'train.steps'"),
        ("optimiser.lr=1", "Did you mean 'optimizer'"),
        ("model=gpt2", "model.name"),
        ("train.batch_size=0", "train.batch_size is 0"),
        ("data.encoding=klingon", "data.encoding: 'klingon'"),
        ("data.delimiter=ab", "one character"),
        ("version=3", "version is 3"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(UserError, match=message):
        load_config("hub.yaml", [override])


@pytest.mark.parametrize(
    "override",
    [
        *("task.num_generations=1000000000", "task.max_new_tokens=1000000000", "task.beta=1e200"),
        *("task.temperature=1e-45", "task.temperature=.nan", "task.reward_weights=[1e200]"),
        *("optimizer.directions=1000000000", "optimizer.repeats=1000000000"),
    ],
)
def test_an_absurd_value_is_refused_by_name(override):
    Path("r.py").touch()
    job = ["task.kind=reward", "task.reward=r.py:score"]
    load_config(None, job)
    with pytest.raises(UserError, match=override.partition("=")[0].partition(".")[2]):
        load_config(None, [*job, override])


def test_loading_a_config_imports_no_hugging_face_library():
    code = (
        "import sys, zo_precond.finetune.config as c; c.load_config();"
        "sys.exit(bool({'transformers', 'datasets', 'accelerate'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
