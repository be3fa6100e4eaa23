"""Every shipped config and tuning mode through `train`, on a tiny model."""

import json
from pathlib import Path

import pytest

from zo_precond import finetune
from zo_precond.finetune.config import load_config
from zo_precond.finetune.data import load_splits
from zo_precond.optim.steplog.records import read_log

CONFIGS = Path(__file__).parents[2] / "configs"
PHRASES = ["a dull film", "very good", "the plot is bad", "so fun", "not fine", "a lovely day"]


def write_rows(path, labels):
    """Rows with the columns of every config's data set."""
    with path.open("w") as file:
        for index, phrase in enumerate(PHRASES):
            row = dict.fromkeys(["sentence", "text", "premise", "context", "title"], phrase)
            row |= {"hypothesis": "a", "question": "one", "choice1": "red", "choice2": "a cat"}
            row |= {"answers": {"text": ["yes"]}, "label": labels[index % 2]}
            row |= {"prompt": phrase, "answer": "good"}
            row |= {"review": phrase, "stars": 1 + index % 3}
            row |= {"message": phrase, "tags": ["red", "cat"][: index % 3]}
            row |= {"chosen": " good", "rejected": " very bad"}
            row["messages"] = [{"role": role, "content": phrase} for role in ("user", "assistant")]
            print(json.dumps(row), file=file)
    return path


CHAT = ["task={kind: completion, messages_column: messages}"]
BY_WEIGHT = ("model.adapter=prefix", "task.objective=f1", "optimizer.probing=weights")
CASES = [
    ("sst2", "gpt2", []),
    ("sst2", "bert", ["model.trainable=['*.bias']"]),
    ("sst2", "gpt2", ["model.adapter=lora"]),
    ("sst2", "gpt2", ["model.adapter=prefix"]),
    ("sst2", "llama", ["model.adapter=lora", "model.quantize=int8"]),
    ("sst2", "gpt2", ["task.objective=f1"]),
    ("sst2", "gpt2", ["task.objective=accuracy"]),
    ("sst2", "gpt2", ["task.calibrate=true"]),
    ("sst2", "gpt2", ["optimizer.probing=weights"]),
    ("sst2", "gpt2", CHAT),
    ("sst2_head", "llama", ["model.adapter=lora", "model.trainable=['*lora_*', '*score*']"]),
    ("sst2_head", "distilbert", []),
    ("sst2_reward", "gpt2", []),
    ("brief_answers", "llama", ["task.max_new_tokens=2"]),
    ("review_scores", "distilbert", []),
    ("ticket_tags", "distilbert", []),
    ("helpful_replies", "llama", ["task.max_new_tokens=2"]),
    ("trec", "bert", []),
    ("rte", "t5", []),
    ("copa", "gpt2", []),
    ("squad", "gpt2", []),
    ("question_writing", "t5", ["task.objective=f1", "task.max_new_tokens=2"]),
    ("language_modeling", "gpt2", ["task.max_length=8"]),
    ("chat", "llama", []),
    ("tool_calls", "llama", ["task.max_new_tokens=2"]),
    ("gpu_1b", "llama", []),
    ("gpu_7b", "llama", []),
]


def test_every_config_has_a_case():
    assert {path.stem for path in CONFIGS.glob("*.yaml")} == {case[0] for case in CASES}


@pytest.mark.parametrize(("name", "model", "overrides"), CASES)
def test_the_saved_model_scores_what_the_run_reports(folder_of, tmp_path, name, model, overrides):
    rows = write_rows(tmp_path / "rows.jsonl", ["human", "number"] if name == "trec" else [0, 1])
    overrides = [*overrides, f"data.train={rows}", f"data.validation={rows}", "train.steps=2"]
    overrides += ["optimizer.N=1", "optimizer.directions=2", "train.batch_size=6"]
    overrides += ["train.keep_best=false", f"output_dir={tmp_path / 'run'}"]
    path = CONFIGS / f"{name}.yaml"
    config = load_config(path, [*overrides, f"model.name={folder_of(model)}"])
    summary = finetune.train(config)
    by_row = read_log(tmp_path / "run/steps.zolog").probes_rows
    assert by_row != (name == "sst2" and overrides[0] in BY_WEIGHT)
    if config.task.objective == "loss":
        assert summary["final"]["loss"] != summary["initial"]["loss"]
    saved = load_config(path, [*overrides, f"model.name={tmp_path / 'run' / 'model'}"])
    assert finetune.evaluate(saved) == pytest.approx(summary["final"])


def test_the_default_jobs_validation_sentences_are_new_and_balanced():
    config = load_config()
    splits = load_splits(config.data, config.task.columns(), 0)
    for rows in splits:
        assert len(set(rows["sentence"])) == len(rows) == 2 * list(rows["label"]).count("1")
    assert not set(splits.train["sentence"]) & set(splits.validation["sentence"])
