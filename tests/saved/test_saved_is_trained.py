"""Plain transformers on a saved folder, and on a merged one, gives what `predict` gives."""

import json
import shutil
from functools import cache

import pytest
import tiny_models
import torch
import transformers
from taught_models import conversation, teach, write_config
from tiny_runs import weights_of

from zo_precond.cli import main
from zo_precond.finetune.config.task import Kind

TEXTS = ["the red cat", "a very good day for it", "one"]
ROWS = [
    {"text": text, "reply": "  so fun", "label": at % 3, "a": " good", "b": " not so bad"}
    | {"messages": conversation(text, "yes"), "tags": ["x", "y"][: 1 + at % 2]}
    | {"prompt": f"{text} is", "chosen": "  so fun", "rejected": " not so bad"}
    for at, text in enumerate(TEXTS)
]
WORDS = {0: " good", 1: " bad", 2: " dull"}
WRITTEN = {"kind": "completion", "template": "{text} is", "completion": "{reply}"}
JOBS = {
    "classification": ("causal", {"template": "{text} is", "label_words": WORDS}),
    "classification_head": ("scorer", {"kind": "classification_head", "labels": [2, 0, 1]}),
    "regression": ("scorer", {"kind": "regression"}),
    "multi_label": ("scorer", {"kind": "multi_label", "label_column": "tags"}),
    "multiple_choice": (
        "causal",
        {"kind": "multiple_choice", "template": "{text} is", "choices": ["{a}", "{b}", " dull"]},
    ),
    "completion": ("causal", WRITTEN),
    "chat": ("causal", {"kind": "completion", "messages_column": "messages"}),
    "encoder-decoder": ("bart", WRITTEN | {"max_new_tokens": 5}),
    "question_answering": (
        "causal",
        {"kind": "question_answering", "template": "{text} was", "answers_column": "a"},
    ),
    "language_modeling": ("causal", {"kind": "language_modeling", "max_new_tokens": 6}),
    "preference": ("causal", {"kind": "preference", "max_new_tokens": 6}),
    "reward": ("causal", {"kind": "reward", "template": "{text} is", "reward": "r.py:score"}),
}
# What a checkpoint may ask of `generate`, and training never did.
HABITS = {"do_sample": True, "temperature": 5.0, "repetition_penalty": 9.0, "num_beams": 2}
HABITS |= {"no_repeat_ngram_size": 1, "min_length": 12, "max_length": 13}


def write_base(folder, name):
    if name == "scorer":
        auto = transformers.AutoModelForSequenceClassification
        settings = {"num_labels": 3, "problem_type": "multi_label_classification"}
        auto.from_pretrained(tiny_models.masked(folder), **settings).save_pretrained(folder)
        return folder
    if name == "bart":
        tiny_models.encoder_decoder(folder, "bart", forced_eos_token_id=None, init_std=0.5)
    else:
        pairs = [(f"{text} is", "  so so fun<eos>no") for text in TEXTS]
        pairs += [(f"{text} was", " good good\nbad") for text in TEXTS]
        pairs += [(f"user: {text}<eos>\nassistant:", " yes yes<eos>no") for text in TEXTS]
        teach(tiny_models.causal(folder, "llama", num_hidden_layers=1), pairs)
    path = folder / "generation_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | HABITS))
    return folder


@pytest.fixture(scope="module")
def base_of(tmp_path_factory):
    return cache(lambda name: write_base(tmp_path_factory.mktemp(name), name))


def plain_predictions(job, folder):
    """Each row's text, or its label and that label's probability."""
    tokenizer, is_adapter = (
        transformers.AutoTokenizer.from_pretrained(folder),
        any(folder.glob("adapter*")),
    )
    if job == "classification_head":
        labels = json.loads((folder / "labels.json").read_text())["labels"] if is_adapter else []
        options = {"id2label": dict(enumerate(labels)), "problem_type": None} if labels else {}
        model = transformers.AutoModelForSequenceClassification.from_pretrained(folder, **options)
        best = transformers.pipeline("text-classification", model, tokenizer=tokenizer)(TEXTS)
        return [(one["label"], pytest.approx(one["score"], abs=1e-4)) for one in best]
    if job in ("regression", "multi_label"):
        return head_outputs(folder, tokenizer, 1 if job == "regression" else 2)
    auto = "AutoModelForSeq2SeqLM" if job == "encoder-decoder" else "AutoModelForCausalLM"
    model = getattr(transformers, auto).from_pretrained(folder)
    if job in ("classification", "multiple_choice"):
        answers = WORDS.values() if job == "classification" else [" good", " not so bad", " dull"]
        return [best_answer(model, tokenizer, f"{text} is", answers) for text in TEXTS]
    # Over an adapter, transformers reads the base's file. The card says to pass this one.
    options = {"generation_config": transformers.GenerationConfig.from_pretrained(folder)}
    prompt = {"chat": "user: {}<eos>\nassistant:", "question_answering": "{} was"}
    prompt = (prompt | {"language_modeling": "{}"}).get(job, "{} is")
    texts = []
    for text in TEXTS:
        inputs = tokenizer(prompt.format(text), return_tensors="pt").input_ids
        (tokens,) = model.generate(inputs, **options if is_adapter else {})
        new = tokens if job == "encoder-decoder" else tokens[inputs.shape[1] :]
        texts.append(tokenizer.decode(new, skip_special_tokens=True))
    return [text.strip() for text in texts] if job in ("chat", "question_answering") else texts


def head_outputs(folder, tokenizer, count):
    """Each row's score, or the probability of its first tag."""
    auto = transformers.AutoModelForSequenceClassification
    model = auto.from_pretrained(folder, num_labels=count, ignore_mismatched_sizes=True)
    logits = [model(**tokenizer(text, return_tensors="pt")).logits[0, 0] for text in TEXTS]
    return [pytest.approx((x if count == 1 else x.sigmoid()).item(), abs=1e-4) for x in logits]


def best_answer(model, tokenizer, prompt, answers):
    scores, asked = [], tokenizer.encode(prompt)
    for answer in map(tokenizer.encode, answers):
        labels = torch.tensor([[-100] * len(asked) + answer])
        scores.append(-model(torch.tensor([asked + answer]), labels=labels).loss.item())
    chance, label = torch.tensor(scores).softmax(0).max(0)
    return str(label.item()), pytest.approx(chance.item(), abs=1e-4)


def test_every_kind_of_task_is_held_to_the_rule():
    assert set(Kind.__args__) <= JOBS.keys()


@pytest.mark.parametrize("adapter", ["none", "lora"])
@pytest.mark.parametrize("job", JOBS)
def test_the_saved_model_is_the_one_that_predicts(base_of, tmp_path, job, adapter):
    base, task = JOBS[job]
    (tmp_path / "r.py").write_text("def score(prediction, row): return len(prediction)")
    config = write_config(tmp_path, ROWS, base_of(base), task, steps=1)
    moves = "optimizer={name: mezo, lr: 0.003, alpha: 0.5}"
    assert main(["train", config, f"model.adapter={adapter}", moves]) == 0
    run, output = tmp_path / "run", tmp_path / "out.jsonl"
    rows = str(tmp_path / "rows.jsonl")
    assert main(["predict", str(run), "--input", rows, "--output", str(output)]) == 0
    predicted = [
        (str(row["prediction"]), row["probability"])
        if "probability" in row
        else row.get("probability_x", row["prediction"])
        for row in map(json.loads, output.read_text().splitlines())
    ]
    assert any(predicted)
    # Away from its run, the folder must still say all that there is to know.
    folders = [shutil.copytree(run / "model", tmp_path / "alone")]
    if adapter == "lora":
        assert any(w.any() for name, w in weights_of(folders[0]).items() if "lora_B" in name)
        folders.append(tmp_path / "merged")
        assert main(["merge", str(folders[0]), "--output", str(folders[1])]) == 0
    for folder in folders:
        assert predicted == plain_predictions(job, folder)
