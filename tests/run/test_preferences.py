"""Replies that were compared or rated, from `init` to TRL's own losses."""

import json
import logging
import math

import pytest
import tiny_models
import torch
import transformers
import yaml
from accelerate.state import AcceleratorState
from datasets import Dataset
from tiny_runs import same_bits, summary_of

from zo_precond import finetune
from zo_precond.cli import main
from zo_precond.finetune.commands.init import init
from zo_precond.finetune.commands.init.options import Options
from zo_precond.finetune.commands.preview import preview
from zo_precond.finetune.commands.saved_run import load_run_or_config
from zo_precond.finetune.config import load_config
from zo_precond.finetune.training.job import load_data, load_job
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.settings.errors import UserError

TRIPLES = [
    {"prompt": f"the {thing} is {word}", "chosen": " and so very good", "rejected": " but bad"}
    for thing in ("film", "plot", "food")
    for word in ("red", "green", "blue", "one")
]


def said(role, text):
    return [{"role": role, "content": text.strip()}]


def as_messages(row):
    return {key: said("user" if key == "prompt" else "assistant", row[key]) for key in row}


def implicit(row):
    return {key: row["prompt"] + row[key] for key in ("chosen", "rejected")}


def rated(rows):
    return [
        {"prompt": row["prompt"], "completion": row[key], "label": key == "chosen"}
        for row in rows
        for key in ("chosen", "rejected")
    ]


CHATS = list(map(as_messages, TRIPLES))
# A long prompt is read once in a step, and one reply may begin with the whole of the other.
LONG = [row | {"prompt": "a cat " * 18 + row["prompt"]} for row in TRIPLES]
NESTED = [row | {"rejected": " and so"} for row in TRIPLES]
EARLIER = said("user", "a cat") + said("assistant", "yes")
FORMS = {
    "text": TRIPLES,
    "implicit text": list(map(implicit, TRIPLES)),
    "long text": LONG,
    "nested text": NESTED,
    "messages": CHATS,
    "implicit messages": [implicit(row | {"prompt": EARLIER + row["prompt"]}) for row in CHATS],
    "prompt twice": [
        implicit(c) | {"prompt": t["prompt"]} for c, t in zip(CHATS, TRIPLES, strict=True)
    ],
    "rated text": rated(TRIPLES),
    "rated messages": rated(CHATS),
}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return tiny_models.causal(tmp_path_factory.mktemp("base"), "llama", num_hidden_layers=1)


@pytest.fixture
def config(base, tmp_path):
    def make(rows, **task):
        (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        document = {
            "model": {"name": str(base), "dtype": "float32"},
            "data": {"train": "rows.jsonl", "validation": "rows.jsonl"},
            "task": {"kind": "preference", "max_new_tokens": 2} | task,
            "train": {"steps": 10, "batch_size": 4},
            "output_dir": str(tmp_path / "run"),
        }
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(document))
        return str(tmp_path / "config.yaml")

    return make


def loaded(path):
    config, splits = load_data(load_config(path))
    return load_job(config, splits, Processes(config))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", FORMS)
def test_the_loss_is_trls(config, base, tmp_path, form):
    trl = pytest.importorskip("trl", minversion="1.21")
    job, rows = loaded(config(FORMS[form], beta=0.3)), FORMS[form]
    models = [transformers.AutoModelForCausalLM.from_pretrained(base) for _ in range(2)]
    for model in (job.loaded.model, models[0]):
        with torch.no_grad():
            model.model.layers[0].mlp.down_proj.weight.mul_(-2)
    settings = {
        "beta": 0.3,
        "use_cpu": True,
        "bf16": False,
        "per_device_eval_batch_size": len(rows),
    }
    if form == "prompt twice":
        rows = [{key: row[key] for key in ("chosen", "rejected")} for row in rows]
    data = dict.fromkeys(["train_dataset", "eval_dataset"], Dataset.from_list(rows))
    try:
        if form.startswith("rated"):
            arguments = trl.KTOConfig(str(tmp_path), loss_type="apo_zero_unpaired", **settings)
            expected = trl.KTOTrainer(*models, args=arguments, **data).evaluate()
        else:
            arguments = trl.DPOConfig(str(tmp_path), **settings)
            expected = trl.DPOTrainer(*models, args=arguments, **data).evaluate()
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
    figures, batch = job.evaluate(), job.task.collate(list(job.validation))
    assert min(abs(expected["eval_loss"] - start) for start in (0.5, math.log(2))) > 1e-3
    found = [figures["loss"], job.task.objective([batch]), job.task.row_losses([batch]).mean()]
    assert list(map(float, found)) == pytest.approx([expected["eval_loss"]] * 3, abs=1e-5)
    if not form.startswith("rated"):
        assert figures["wins"] == pytest.approx(expected["eval_rewards/accuracies"])


@pytest.mark.parametrize("form", ["implicit text", "long text", "messages", "rated messages"])
@pytest.mark.parametrize("adapter", ["none", "lora"])
def test_the_good_replies_come_to_win(config, tmp_path, capsys, form, adapter):
    assert main(["train", config(FORMS[form]), f"model.adapter={adapter}"]) == 0
    assert "changed the losses of others" not in capsys.readouterr().err
    run = tmp_path / "run"
    summary = summary_of(run)
    assert summary["initial"]["wins"] == 0.5
    assert summary["final"]["wins"] > 0.9
    assert finetune.evaluate(load_run_or_config(str(run), [])) == pytest.approx(summary["final"])
    assert main(["predict", str(run), "--text", "the cat is"]) == 0


@pytest.mark.parametrize("form", ["text", "messages"])
@pytest.mark.parametrize("more", ["optimizer.probing=weights", "train.micro_batch_size=2"])
def test_a_resumed_run_keeps_its_reference(config, tmp_path, form, more):
    command = ["train", config(FORMS[form]), more, "train.keep_best=false"]
    assert main([*command, "train.steps=4", f"output_dir={tmp_path / 'whole'}"]) == 0
    for steps in (2, 4):
        assert main([*command, f"train.steps={steps}"]) == 0
    assert same_bits(tmp_path / "run/model", tmp_path / "whole/model")
    assert main(["replay", str(tmp_path / "run"), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "run/model", tmp_path / "again")


def test_a_long_row_keeps_its_prompts_end(config):
    job = loaded(config([TRIPLES[0] | {"prompt": "a " * 80 + "film"}], max_length=12))
    (example,) = job.validation
    assert example.cut
    assert job.loaded.tokenizer.decode(example.prompt).endswith("a film")
    assert len(example.prompt) + len(example.continuations[0]) == 13


def test_pairs_of_the_same_reply_are_counted_and_named(config, caplog):
    ties = [row | {"rejected": row["chosen"]} for row in TRIPLES[:2]]
    with caplog.at_level(logging.WARNING):
        assert len(load_data(load_config(config(TRIPLES + ties)))[1].train) == 12
    assert "2 of the 14 training rows, the two replies are the same" in caplog.text
    assert "line 13" in caplog.text
    with pytest.raises(UserError, match="the two replies are the same"):
        load_data(load_config(config(ties)))


@pytest.mark.parametrize(
    ("rows", "task", "problem"),
    [
        ([{"prompt": "a", "best": "b"}], {}, "chosen and rejected, with or without prompt"),
        ([rated(TRIPLES)[0] | {"label": "maybe"}], {}, "line 1: its rating 'maybe'"),
        ([implicit(CHATS[0]) | {"rejected": EARLIER}], {}, "same prompt"),
        ([TRIPLES[0], CHATS[1]], {}, "line 2: it holds messages"),
        (FORMS["implicit text"], {"chat_format": "prompt_completion"}, "no prompt"),
        (TRIPLES, {"beta": 0}, "beta"),
    ],
)
def test_bad_input_is_explained(config, rows, task, problem):
    with pytest.raises(UserError, match=problem):
        load_data(load_config(config(rows, **task)))


RENAMED = [
    {"question": row["prompt"], "chosen_model": "big", "rejected_model": "small"}
    | {"response_chosen": row["chosen"], "response_rejected": row["rejected"]}
    for row in TRIPLES
]
FILES = FORMS | {
    "renamed": RENAMED,
    "asked in a message": [
        {"message": row["prompt"], "chosen": row["chosen"], "rejected": row["rejected"]}
        for row in TRIPLES
    ],
    "thumbs": [
        {"complaint": row["prompt"], "reply": row["completion"], "thumbs": "up" if up else "down"}
        for row in rated(TRIPLES)
        for up in [row["label"]]
    ],
}


@pytest.mark.parametrize("rows", FILES.values(), ids=FILES)
def test_init_recognises_preferences(config, base, tmp_path, rows):
    config(rows)
    data, output = str(tmp_path / "rows.jsonl"), tmp_path / "guess.yaml"
    assert "preference" in init(data, output, Options(model=str(base)))
    shown = preview(load_config(output), rows=4).split("--- ")[1:]
    good = [part for part in shown if "Chosen:" in part or "Good:" in part]
    assert good
    for part in good:
        asked, _, learned = part.partition("⟦")
        assert " is " in asked
        assert "very good" in learned.partition("⟧")[0]
    assert "preference" in init(data, output, overwrite=True)


def test_init_classifies_rated_texts_that_have_no_prompts(config, tmp_path):
    config(
        [{"response": r["prompt"] + r["completion"], "rating": r["label"]} for r in rated(TRIPLES)]
    )
    init(str(tmp_path / "rows.jsonl"), tmp_path / "guess.yaml")
    task = load_config(tmp_path / "guess.yaml").task
    assert (task.kind, task.label_column) == ("classification", "rating")
    assert task.input_columns() == ["response"]
