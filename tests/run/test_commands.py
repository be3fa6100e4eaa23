import csv
import json
import shutil
import subprocess
import sys

import pytest
import torch
from accelerate import dispatch_model
from tiny_runs import ROOT, distance, snapshot, summary_of

from zo_precond.cli import main
from zo_precond.finetune import models
from zo_precond.finetune.outputs.folder import RunFolder
from zo_precond.finetune.tasks import Task


def the_error(capsys):
    printed = capsys.readouterr().err
    assert printed.count("Error: ") == 1
    assert "Traceback" not in printed
    return printed[printed.index("Error: ") :]


@pytest.fixture
def no_model_loads(monkeypatch):
    monkeypatch.setattr(models, "load_model", lambda *_, **__: pytest.fail("The model loaded."))


@pytest.mark.usefixtures("no_model_loads")
@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["train.stepz=3"], ["stepz", "steps"]),
        (["train.batch_size=0"], ["train.batch_size"]),
        (["optimizer.alpha=-1"], ["optimizer.alpha", "greater than 0"]),
        (["optimizer.N=-1"], ["optimizer.num_samples"]),
        (["optimizer={N: 0, probing: weights}"], ["optimizer.N", "preconditioner"]),
        (["optimizer={name: mezo}"], ["optimizer.lr"]),
        (["optimizer={name: mezo, lr: 1e-6, N: 2}"], ["mezo does not use"]),
        (["train.keep_best=true", "train.eval_every=0"], ["train.eval_every"]),
        (["train.trackers=tensorbord"], ["tensorbord", "'tensorboard'"]),
        (["train.trackers=comet_ml"], ["pip install comet_ml"]),
        (["data.train=absent.jsonl"], ["absent.jsonl"]),
        (["task.template={txet} It was"], ["txet", "text"]),
        (["task.label_words={0: bad, 2: good}"], ["label", "1"]),
    ],
)
def test_bad_input_is_named_before_the_model_loads(train, tmp_path, capsys, overrides, words):
    assert train(tmp_path / "runs/new", *overrides) == 2
    message = the_error(capsys)
    assert all(word in message for word in words), message
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("override", "word"),
    [
        ("model.name=./absent/model/folder", "absent"),
        ("train.max_forward_passes=2", "first step"),
        ("train.metric=acuracy", "'accuracy'"),
    ],
)
def test_a_failed_start_does_not_block_the_corrected_command(
    train, tmp_path, capsys, override, word
):
    assert train(tmp_path, override) == 2
    assert word in the_error(capsys)
    assert train(tmp_path, "train.steps=1") == 0


def test_a_run_that_diverges_says_so_and_its_logs_outlive_the_next(train, tmp_path, capsys):
    too_fast = "optimizer={name: mezo, lr: 1e30}"
    assert train(tmp_path, too_fast, "train.steps=50", "train.save_every=200") == 2
    assert "lr" in the_error(capsys)
    logged = (tmp_path / "metrics.jsonl").read_bytes()
    assert train(tmp_path, "optimizer={name: mezo, lr: 1e-4}") == 0
    assert (tmp_path / "earlier-attempt/metrics.jsonl").read_bytes() == logged


@pytest.mark.usefixtures("no_model_loads")
def test_files_that_no_run_wrote_are_not_overwritten(train, tmp_path, capsys):
    (tmp_path / "config.yaml").write_text("mine")
    assert train(tmp_path) == 2
    assert "config.yaml" in the_error(capsys)
    assert train(tmp_path / "config.yaml") == 2
    assert "is a file" in the_error(capsys)
    assert snapshot(tmp_path) == {"config.yaml": b"mine"}


def test_too_little_memory_names_the_key_that_helps(train, tmp_path, capsys, monkeypatch):
    row_losses = Task.row_losses

    def cramped(self, batches):
        if max(len(batch.examples) for batch in batches) > 3:
            raise torch.OutOfMemoryError
        return row_losses(self, batches)

    monkeypatch.setattr(Task, "row_losses", cramped)
    assert train(tmp_path, "train.steps=1") == 2
    assert "train.micro_batch_size" in the_error(capsys)
    assert train(tmp_path, "train.steps=1", "train.micro_batch_size=3") == 0


def test_two_runs_cannot_write_one_folder(train, tmp_path, capsys):
    other = RunFolder(tmp_path)
    other.acquire()
    assert train(tmp_path) == 2
    assert "Another run" in the_error(capsys)
    other.release()
    assert train(tmp_path, "train.steps=0") == 0


@pytest.mark.usefixtures("no_model_loads")
@pytest.mark.parametrize(
    ("variables", "name"),
    [
        ({"ACCELERATE_USE_DEEPSPEED": "true"}, "DeepSpeed"),
        ({"ACCELERATE_USE_MEGATRON_LM": "true"}, "Megatron-LM"),
        ({"ACCELERATE_USE_FSDP": "true", "FSDP_VERSION": "1"}, "FSDP version 1"),
        ({"ACCELERATE_USE_FSDP": "true", "FSDP_VERSION": "2", "FSDP_OFFLOAD_PARAMS": "1"}, "offl"),
    ],
)
def test_unsupported_launches_are_refused(train, tmp_path, capsys, monkeypatch, variables, name):
    for variable, value in variables.items():
        monkeypatch.setenv(variable, value)
    assert train(tmp_path) == 2
    assert name in the_error(capsys)


@pytest.mark.parametrize(
    "placement",
    [
        ["model.device_map={transformer: disk, lm_head: disk}"],
        ["model.device_map=auto", "model.max_memory={cpu: 80KB}"],
    ],
)
def test_offloaded_weights_are_refused(train, tmp_path, capsys, placement):
    assert train(tmp_path, *placement) == 2
    assert "offload" in the_error(capsys).lower()


def two_halves(first, second):
    outer = ["transformer.wte", "transformer.wpe", "transformer.drop", "lm_head"]
    return dict.fromkeys(outer, first) | {"transformer.h": second, "transformer.ln_f": second}


def test_a_device_map_s_hooks_change_nothing(train, straight, tmp_path, monkeypatch):
    load_model = models.load_model

    def with_hooks(*arguments, **options):
        # accelerate leaves its hooks out when all is on one device, unless it is forced.
        loaded = load_model(*arguments, **options)
        dispatch_model(loaded.model, two_halves("cpu", "cpu"), force_hooks=True)
        assert hasattr(loaded.model.lm_head, "_hf_hook")
        return loaded

    monkeypatch.setattr(models, "load_model", with_hooks)
    assert train(tmp_path, f"model.device_map={json.dumps(two_halves('cpu', 'cpu'))}") == 0
    assert distance(tmp_path / "model", straight / "model") < 1e-3


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_model_on_two_gpus_trains_as_on_one(train, straight, tmp_path):
    assert train(tmp_path, f"model.device_map={json.dumps(two_halves('0', '1'))}") == 0
    assert distance(tmp_path / "model", straight / "model") < 1e-3


def test_evaluate_scores_a_config_s_model_or_a_run_s(job, straight, capsys):
    for source, key in ((job, "initial"), (straight, "final")):
        assert main(["evaluate", str(source)]) == 0
        assert json.loads(capsys.readouterr().out) == summary_of(straight)[key]


def test_predict_uses_the_run_s_model(job, straight, tmp_path):
    rows, output = job.parent / "validation.jsonl", tmp_path / "predictions.csv"
    options = ["--input", str(rows), "train.batch_size=4", "--output", str(output)]
    assert main(["predict", str(straight), *options]) == 0
    labels = [str(json.loads(line)["label"]) for line in rows.read_text().splitlines()]
    with output.open(encoding="utf-8-sig") as file:
        predictions = [row["prediction"] for row in csv.DictReader(file)]
    right = sum(a == b for a, b in zip(labels, predictions, strict=True))
    assert right / len(labels) == pytest.approx(summary_of(straight)["final"]["accuracy"])


def test_report_writes_the_page_again(straight, tmp_path, capsys):
    run = shutil.copytree(straight, tmp_path / "run")
    (run / "report.html").unlink()
    assert main(["report", str(run)]) == 0
    assert (run / "report.html").read_text() == (straight / "report.html").read_text()
    assert str(run / "report.html") in capsys.readouterr().out


def test_a_folder_that_is_not_a_run_is_named(tmp_path, capsys):
    assert main(["evaluate", str(tmp_path)]) == 2
    assert "not a run's folder" in the_error(capsys)


def test_the_recipe_refuses_a_misspelt_key_without_importing_transformers(tmp_path):
    command = [sys.executable, "-X", "importtime", ROOT / "recipes/finetune.py", "train.stepz=1"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert "stepz" in result.stderr
    assert "Traceback" not in result.stderr
    assert "| transformers" not in result.stderr
