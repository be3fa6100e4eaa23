"""A job that writes text says how right its replies are, and what it has forgotten."""

import json

import pytest
import tiny_models
import torch
import transformers
from taught_models import conversation, teach, write_config
from tiny_runs import ROOT, metrics_of, summary_of

from zo_precond.cli import main

# For each prompt, what the model writes and what it should.
REPLIES = {
    "one": ('{"a": 1}', '{"a": 1}'),
    "two": ('{"a":2}', '{"a": 2}'),
    "red": ('{"a": 4}', '{"a": 3}'),
    "cat": ("{a", '{"a": 5}'),
}
ROWS = [{"messages": conversation(asked, wanted)} for asked, (_, wanted) in REPLIES.items()]
BEFORE = {
    "exact_match": 0.25,
    "f1": (1 + 1 + 1 / 2 + 2 / 3) / 4,
    "valid_json": 0.75,
    "json_match": 0.5,
}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = tiny_models.causal(
        tmp_path_factory.mktemp("base"), "llama", max_position_embeddings=256
    )
    pairs = [(f"user: {a}<eos>\nassistant:", f" {text}<eos>") for a, (text, _) in REPLIES.items()]
    return teach(folder, pairs)


def general_loss(folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model, total, count = transformers.AutoModelForCausalLM.from_pretrained(folder), 0, 0
    for line in (
        next((ROOT / "zo_precond").rglob("general_chat.jsonl")).read_text("utf-8").splitlines()
    ):
        asked, said = (message["content"] for message in json.loads(line)["messages"])
        prompt, reply = map(tokenizer.encode, (f"user: {asked}<eos>\nassistant:", f" {said}<eos>"))
        labels = torch.tensor([[-100] * len(prompt) + reply])
        total += model(torch.tensor([prompt + reply]), labels=labels).loss.item() * len(reply)
        count += len(reply)
    return total / count


def test_the_figures_are_of_the_base_and_of_the_saved_model(base, tmp_path, capsys):
    assert main(["train", write_config(tmp_path, ROWS, base, steps=3, eval_every=1)]) == 0
    run, terminal = tmp_path / "run", capsys.readouterr()
    assert "Training on cpu, in float32." in terminal.err
    summary = summary_of(run)
    assert summary["saved_step"]
    assert {name: summary["initial"][name] for name in BEFORE} == pytest.approx(BEFORE)
    assert summary["initial"]["general_loss"] == pytest.approx(general_loss(base), abs=1e-4)
    assert summary["final"]["general_loss"] == pytest.approx(general_loss(run / "model"), abs=1e-4)
    assert main(["evaluate", str(run)]) == 0
    assert json.loads(capsys.readouterr().out) == pytest.approx(summary["final"])

    pages = [(run / name).read_text("utf-8") for name in ("report.html", "model/README.md")]
    for text in (terminal.out, *pages):
        assert "judged for 4 validation rows" in text
        assert all(name in text and f"{v:.4f}" in text for name, v in summary["final"].items())
    between = [row["validation"] for row in metrics_of(run) if "validation" in row][1:]
    assert {name for figures in between for name in figures} == {"loss"}


def test_any_of_them_can_choose_the_best_model(base, tmp_path):
    config = write_config(tmp_path, ROWS, base, steps=2, eval_every=1, eval_replies=2)
    assert main(["train", config, "train.metric=json_match", "optimizer={name: mezo, lr: 1}"]) == 0
    summary = summary_of(tmp_path / "run")
    # The first row and the last, and after such steps nothing is right.
    assert (summary["final"]["json_match"], summary["last"]["json_match"]) == (0.5, 0)
    assert (summary["replies"], summary["saved_step"]) == (2, 0)
