"""One set of defaults, and a run that goes on with the settings that it began with."""

import json
import shutil

import pytest
import tiny_models
import yaml
from tiny_runs import metrics_of, same_bits, snapshot, summary_of

from zo_precond import ZOPrecondOptimizer, finetune
from zo_precond.cli import main
from zo_precond.finetune.config import RunConfig, dump_config, load_config
from zo_precond.finetune.errors import UserError
from zo_precond.finetune.models.adapting import lora_targets
from zo_precond.finetune.training import probing
from zo_precond.optim.steplog.records import read_log

MINIMAL = {"model": {"name": "any"}, "data": {"train": "any.jsonl"}}
TASKS = [
    {"template": "{text}", "label_words": {"0": "no", "1": "yes"}},
    {"kind": "language_modeling"},
    {"kind": "completion"},
    {"kind": "completion", "messages_column": "log"},
    {"kind": "completion", "template": "{a}", "completion": "{b}"},
    {"kind": "reward", "reward": "r.py:f"},
]


def settings_of(run):
    return json.loads((run / "run.json").read_text())["settings"]


@pytest.mark.parametrize("task", [{}, *TASKS])
def test_the_version_may_be_left_out(task):
    document = MINIMAL | {"task": task}
    assert RunConfig(**document) == RunConfig(version=2, **document)


@pytest.mark.parametrize("task", TASKS)
def test_version_1_is_written_out_as_keys(task, tmp_path):
    config = RunConfig(version=1, task=task, optimizer={"N": 2}, **MINIMAL)
    assert (config.optimizer.probing, config.optimizer.preconditioner) == ("weights", "tensor")
    assert (config.train.eval_every, config.train.keep_best, config.data.stream) == (
        0,
        False,
        False,
    )
    assert not config.task.end_documents
    assert config.task.learn_replies != "all"
    text = dump_config(config)
    assert text.startswith("version: 2\n")
    (tmp_path / "today.yaml").write_text(text.removeprefix("version: 2\n"))
    assert load_config(tmp_path / "today.yaml") == config


@pytest.mark.parametrize(
    ("options", "by_row"),
    [
        (["optimizer.alpha=0.05"], True),
        (["optimizer.alpha=0.05", "version=1"], False),
        (["optimizer.alpha=0.05", "optimizer.probing=rows"], True),
        (["optimizer.alpha=0.05", "optimizer.probing=weights"], False),
        (["optimizer={name: mezo, lr: 1e-3, alpha: 0.05}"], False),
        (["optimizer.alpha=auto"], True),
    ],
)
def test_a_scale_leaves_the_way_of_probing_as_it_is(train, tmp_path, options, by_row):
    assert train(tmp_path, *options, "train.steps=0") == 0
    assert read_log(tmp_path / "steps.zolog").probes_rows == by_row


def test_the_settings_are_stored_resolved(train, tmp_path):
    lora = ["model.adapter=lora", "task={kind: language_modeling}", "train.steps=0"]
    assert train(tmp_path, *lora) == 0
    expected = {
        "model.lora_targets": ["c_proj"],
        "task.template": "{text}",
        "task.end_documents": True,
        "optimizer.probing": "rows",
        "optimizer.lr": 0.12,
        "optimizer.alpha": "auto",
        "optimizer.repeats": 1,
        "optimizer.weight_decay": 0.0,
        "train.keep_best": True,
    }
    written = yaml.safe_load((tmp_path / "config.yaml").read_text())
    for key, value in expected.items():
        section, name = key.split(".")
        assert settings_of(tmp_path)[key] == written[section][name] == value


def test_a_stored_config_serves_without_its_adapter(train, tmp_path):
    assert train(tmp_path, "model.adapter=lora", "train.steps=0") == 0
    assert load_config(tmp_path / "config.yaml", ["model.adapter=none"]).model.lora_targets == []


def test_a_run_outlives_a_change_of_the_defaults(train, tmp_path, monkeypatch):
    options = ["model.adapter=lora", "train.keep_best=false"]
    assert train(tmp_path / "whole", *options) == 0
    assert train(tmp_path / "run", *options, "train.steps=0") == 0
    constructor = ZOPrecondOptimizer.__init__
    monkeypatch.setattr(constructor, "__defaults__", (0.5, *constructor.__defaults__[1:]))
    monkeypatch.setattr(lora_targets, "writer_names", lambda _: ["c_fc"])
    assert train(tmp_path / "run", *options) == 0
    assert same_bits(tmp_path / "run/model", tmp_path / "whole/model")
    assert main(["replay", str(tmp_path / "run"), "--output", str(tmp_path / "again")]) == 0

    assert train(tmp_path / "new", *options, "train.steps=0") == 0
    new = settings_of(tmp_path / "new")
    assert (new["optimizer.lr"], new["model.lora_targets"]) == (0.5, ["c_fc"])


def test_a_run_that_had_to_probe_weights_goes_on_doing_so(train, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(probing, "_obstacle", lambda _: "rows could not yet")
        assert train(tmp_path, "train.steps=1") == 0
    assert train(tmp_path, "train.steps=2", "optimizer.probing=auto") == 0
    assert settings_of(tmp_path)["optimizer.probing"] == "weights"
    assert not read_log(tmp_path / "steps.zolog").probes_rows


def test_keys_that_are_left_out_come_from_the_folder(train, tmp_path, capsys):
    options = ["optimizer={lr: 0.3, weight_decay: 0.1}", "train.seed=4", "train.eval_every=2"]
    options += ["task.calibrate=false", "data.max_train_rows=20"]
    assert train(tmp_path / "whole", *options) == 0
    assert train(tmp_path / "run", *options, "train.steps=4") == 0
    capsys.readouterr()
    assert train(tmp_path / "run") == 0
    assert "optimizer.lr=0.3" in capsys.readouterr().err
    assert same_bits(tmp_path / "run/model", tmp_path / "whole/model")
    assert metrics_of(tmp_path / "run") == metrics_of(tmp_path / "whole")
    assert settings_of(tmp_path / "run") == settings_of(tmp_path / "whole")


def test_a_config_with_no_limit_takes_the_run_s(train, straight, tmp_path):
    run = shutil.copytree(straight, tmp_path / "run")
    before = snapshot(run)
    assert train(run, "train={batch_size: 6}") == 0
    assert snapshot(run) == before


def test_trust_in_remote_code_never_comes_from_the_folder(train, tmp_path):
    assert train(tmp_path, "model.trust_remote_code=true", "train.steps=1") == 0
    assert train(tmp_path, "train.steps=2") == 0
    assert not load_config(tmp_path / "config.yaml").model.trust_remote_code


def test_a_key_that_a_program_assigns_is_stated(job, straight, tmp_path):
    config = load_config(job, [f"output_dir={shutil.copytree(straight, tmp_path / 'run')}"])
    config.optimizer.lr = 0.5
    with pytest.raises(UserError, match=r"optimizer\.lr was 0\.12 and is now 0\.5"):
        finetune.train(config)


def test_plain_prompts_beside_a_column_of_chats_resume(job, tmp_path):
    rows = [
        {"prompt": word, "completion": " good", "system": "a"} for word in tiny_models.WORDS[:9]
    ]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    config = {"model": {"name": str(job.with_name("base"))}, "data": {"train": "rows.jsonl"}}
    (tmp_path / "plain.yaml").write_text(json.dumps(config | {"output_dir": str(tmp_path / "run")}))
    for steps in (1, 2, 3):
        assert main(["train", str(tmp_path / "plain.yaml"), f"train.steps={steps}"]) == 0
    assert summary_of(tmp_path / "run")["steps"] == 3
