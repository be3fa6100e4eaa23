import json
import math
import operator

import pytest
import torch
import transformers
from tiny_runs import distance, metrics_of, same_bits, summary_of, weights_of

from zo_precond import ZOPrecondOptimizer
from zo_precond.cli import main
from zo_precond.finetune.config import load_config
from zo_precond.finetune.tasks import Task
from zo_precond.finetune.training.job import Job
from zo_precond.finetune.training.optimizers import build_optimizer, rate_factor
from zo_precond.finetune.training.plan import Plan


def plain_scores(model_folder, rows):
    """The loss and accuracy from transformers alone, a row at a time."""
    model = transformers.AutoModelForCausalLM.from_pretrained(model_folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(model_folder)
    words = [tokenizer.encode(word)[0] for word in (" terrible", " great")]
    rows = [json.loads(line) for line in rows.read_text().splitlines()]
    with torch.no_grad():
        prompts = [torch.tensor([tokenizer.encode(f"{row['text']} It was")]) for row in rows]
        logits = torch.stack([model(prompt).logits[0, -1, words] for prompt in prompts])
    labels = torch.tensor([row["label"] for row in rows])
    loss = torch.nn.functional.cross_entropy(logits, labels)
    return {"loss": float(loss), "accuracy": float((logits.argmax(1) == labels).double().mean())}


def script_validation(monkeypatch, losses):
    remaining = iter(losses)
    monkeypatch.setattr(Job, "evaluate", lambda *_: {"loss": next(remaining)})


def test_before_and_after_are_what_a_user_measures_on_the_base_and_the_saved_model(job, straight):
    summary, rows = summary_of(straight), job.parent / "validation.jsonl"
    for key, model in (("initial", job.parent / "base"), ("final", straight / "model")):
        for name, value in plain_scores(model, rows).items():
            assert summary[key][name] == pytest.approx(value, abs=1e-5)


def test_a_run_learns_and_ends_by_saying_so(train, tmp_path, capsys):
    assert train(tmp_path, "train.steps=80", "optimizer.directions=8", "train.save_every=null") == 0
    summary, printed = summary_of(tmp_path), capsys.readouterr()
    assert summary["final"]["loss"] < 0.9 * summary["initial"]["loss"]
    for text in (f"{summary[key]['loss']:.4f}" for key in ("initial", "final")):
        assert text in printed.out
    assert "Peak memory" in printed.out
    assert str(tmp_path / "model") in printed.out
    assert "80/80" in printed.err
    assert "loss=" in printed.err


def test_the_folder_holds_every_output(job, straight):
    assert {path.name for path in straight.iterdir()} - {".lock", ".written.jsonl"} == {
        "checkpoint-0",  # The best so far when the others were written.
        *("checkpoint-6", "checkpoint-8", "config.yaml", "curvature.json", "metrics.jsonl"),
        *("inspection.json", "model", "report.html", "run.json", "steps.zolog", "summary.json"),
        "trained_rows.safetensors",
    }
    resolved = "{probing: rows, lr: 0.12, alpha: auto, preconditioner: auto, repeats: 1}"
    stated = [f"output_dir={straight}", f"optimizer={resolved}", "optimizer.weight_decay=0"]
    assert load_config(straight / "config.yaml") == load_config(job, stated)
    summary, rows = summary_of(straight), metrics_of(straight)
    assert [row["step"] for row in rows if "loss" in row] == list(range(1, 9))
    assert [rows[0]["validation"], rows[-1]["validation"]] == [summary["initial"], summary["final"]]
    assert summary["seconds"] == pytest.approx(sum(summary["seconds_in"].values()))
    assert min(summary["seconds_in"].values()) > 0
    assert summary["peak_memory_bytes"] > 1e8
    assert summary["processes"] == 1
    tensors = json.loads((straight / "curvature.json").read_text())["tensors"]
    sizes = {name: tensor.numel() for name, tensor in weights_of(straight / "model").items()}
    assert {tensor["name"]: tensor["size"] for tensor in tensors} == sizes


@pytest.mark.parametrize("guided", ["true", "false"])
def test_a_budget_counts_every_pass_and_is_never_exceeded(train, tmp_path, monkeypatch, guided):
    calls, step = [], ZOPrecondOptimizer.step

    def counting_step(self, closure, **options):
        return step(self, lambda: calls.append(self.phase) or closure(), **options)

    monkeypatch.setattr(ZOPrecondOptimizer, "step", counting_step)
    assert train(tmp_path, "train.max_forward_passes=150", f"optimizer.guided={guided}") == 0
    summary = summary_of(tmp_path)
    assert 100 < summary["forward_passes"] <= 150
    assert "curvature" in calls
    # Copies of tokens run within a call of the closure, and add to its count.
    related = operator.gt if guided == "true" else operator.eq
    assert related(summary["forward_passes"], len(calls))
    assert related(summary["curvature_passes"], calls.count("curvature"))


def test_zero_steps_only_evaluate(job, train, tmp_path):
    assert train(tmp_path, "train.steps=0") == 0
    summary = summary_of(tmp_path)
    assert summary["initial"] == summary["final"]
    assert summary["forward_passes"] == 0
    assert same_bits(tmp_path / "model", job.parent / "base")


def test_micro_batches_give_the_steps_of_the_whole_batch(job, train, tmp_path, monkeypatch):
    assert train(tmp_path / "whole") == 0
    sizes, collate = set(), Task.collate
    monkeypatch.setattr(Task, "collate", lambda *a: sizes.add(len(a[1])) or collate(*a))
    assert train(tmp_path / "split", "train.micro_batch_size=4") == 0
    assert max(sizes) == 4
    moved = distance(tmp_path / "whole/model", job.parent / "base")
    assert distance(tmp_path / "split/model", tmp_path / "whole/model") < 0.02 * moved


def test_mezo_runs_in_the_same_loop_on_a_schedule(job, train, tmp_path):
    mezo = "optimizer={name: mezo, lr: 1e-3, schedule: linear, warmup_steps: 3}"
    assert train(tmp_path, mezo, "train.steps=7") == 0
    assert summary_of(tmp_path)["forward_passes"] == 14
    rates = [row["lr"] * 1e3 for row in metrics_of(tmp_path) if "lr" in row]
    assert rates == pytest.approx([0.25, 0.5, 0.75, 1, 0.75, 0.5, 0.25])
    assert not same_bits(tmp_path / "model", job.parent / "base")


def test_a_schedule_follows_a_budget_of_passes(job):
    config = load_config(job, ["optimizer.schedule=cosine", "train.max_forward_passes=300"])
    factor = rate_factor(config.optimizer, Plan(forward_passes=300), 7, 100, 0.0)
    assert factor == pytest.approx(math.cos(math.pi / 6) ** 2)


def test_the_best_model_is_kept_and_patience_ends_the_run(train, straight, tmp_path, monkeypatch):
    script_validation(monkeypatch, [1.0, 1.1, 0.5, 0.6, 0.5, 0.7])
    best = ["train.eval_every=4", "train.keep_best=true", "train.patience=3"]
    assert train(tmp_path / "run", "train.steps=100", "train.keep_checkpoints=1", *best) == 0
    summary = summary_of(tmp_path / "run")
    assert (summary["steps"], summary["saved_step"], summary["stopped_early"]) == (20, 8, True)
    assert summary["final"] == {"loss": 0.5}
    assert same_bits(tmp_path / "run/model", straight / "model")
    assert {p.name for p in tmp_path.glob("run/checkpoint-*")} == {"checkpoint-8", "checkpoint-20"}
    assert main(["replay", str(tmp_path / "run"), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "again", straight / "model")


def test_the_base_is_kept_if_no_evaluation_beats_it(job, train, tmp_path, monkeypatch):
    script_validation(monkeypatch, [1.0, math.nan, 1.2])
    assert train(tmp_path, "train.eval_every=4", "train.keep_best=true") == 0
    assert same_bits(tmp_path / "model", job.parent / "base")
    assert [row["validation"] for row in metrics_of(tmp_path) if "validation" in row] == [
        {"loss": loss} for loss in (1.0, None, 1.2)
    ]


def test_tensorboard_gets_what_the_metrics_file_holds(train, tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    assert train(tmp_path / "run", "train.trackers=tensorboard", "train.eval_every=4") == 0
    events = reader.EventAccumulator(str(tmp_path / "run/trackers/run")).Reload()
    rows = metrics_of(tmp_path / "run")
    losses = [row["loss"] for row in rows if "loss" in row]
    assert [event.value for event in events.Scalars("train/loss")] == pytest.approx(losses)
    assert [event.step for event in events.Scalars("validation/accuracy")] == [0, 4, 8]


def test_setting_n_keeps_the_grouping_by_role(job):
    def first_step(preconditioner):
        config = load_config(job, [f"optimizer.preconditioner={preconditioner}", "optimizer.N=4"])
        parameters = [torch.nn.Parameter(torch.ones(3)) for _ in range(272)]
        return build_optimizer(config, parameters, "batch", by_row=False).passes_in_next_step()

    assert first_step("tensor") > 2 * 4 * 272
    assert first_step("auto") < 2 * 4 * 30 + 40
