"""`init` for a job that writes text: its columns, its limits and its model."""

import csv
import json
from pathlib import Path

import pytest
import tiny_models
import torch
import transformers
from taught_models import conversation

from zo_precond.cli import main
from zo_precond.finetune.commands.init import Options, command, init
from zo_precond.finetune.commands.init.machine import Machine
from zo_precond.finetune.commands.preview import preview
from zo_precond.finetune.config import load_config
from zo_precond.finetune.models import loading
from zo_precond.finetune.tasks import build_task
from zo_precond.finetune.training.job import load_data

GB = 1e9


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("base")
    return str(tiny_models.causal(folder, "llama", max_position_embeddings=4096))


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def note(n):
    return f"please book room {n} for the team"


def booking(n):
    return {"room": n, "big": n > 3, "kit": ["pen"] * (n % 3)} | ({"by": None} if n % 2 else {})


def configured(rows, *overrides, **options):
    Path("rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    account = init("rows.jsonl", "job.yaml", Options(**options), overrides, overwrite=True)
    return load_config("job.yaml"), " ".join(account.split())


@pytest.mark.parametrize(
    ("row", "given", "wanted"),
    [
        (lambda n: {"foo": note(n), "bar": json.dumps(booking(n))}, "foo", "bar"),
        (lambda n: {"foo": note(n), "bar": booking(n)}, "foo", "bar"),
        (lambda n: {"a": booking(n), "b": note(n)}, "b", "a"),
        (lambda n: {"id": f"r{n}", "text": note(n), "output": booking(n)}, "text", "output"),
        (lambda n: {"text": note(n), "label": booking(n)}, "text", "label"),
        (lambda n: {"subject": note(n), "fields": booking(n)}, "subject", "fields"),
        (lambda n: {"text": note(n), "output": ["room", str(n)]}, "text", "output"),
        (lambda n: {"input": booking(n), "prose": note(n)}, "input", "prose"),
        (lambda n: {"sql": f"q({n})", "question": note(n)}, "question", "sql"),
        (lambda n: {"n": n, "raw": f"{n}/3/24", "iso": f"2024-03-{n:02}"}, "raw", "iso"),
        (lambda n: {"source": f"word{n}", "de": f"Wort{n}"}, "source", "de"),
    ],
)
def test_any_two_columns_are_an_input_and_its_output(base, row, given, wanted):
    rows = list(map(row, range(12)))
    config, _ = configured(rows, model=base)
    shown = preview(config, 12)
    texts = [
        [c if isinstance(c, str) else json.dumps(c) for c in (r[given], r[wanted])] for r in rows
    ]
    found = [f"user: {asked}<eos>\nassistant:⟦ {said}<eos>⟧" in shown for asked, said in texts]
    assert sum(found) == shown.count("--- Example") > 8


def test_the_flags_turn_a_pair_around_and_a_table_holds_json_too():
    rows = [{"a": note(n), "b": json.dumps(booking(n))} for n in range(12)]
    for options in ({"label_column": "a"}, {"text_columns": ["b"]}):
        assert configured(rows, **options)[0].data.columns == {"prompt": "b", "completion": "a"}
    with open("rows.csv", "w", newline="") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    assert "'b' is taken for it" in " ".join(init("rows.csv", "table.yaml").split())


@pytest.mark.parametrize("other", ["meta", "url", "title"])
def test_a_text_with_its_bookkeeping_is_no_pair(other):
    value = {"meta": booking, "url": "example.org/{}".format, "title": note}[other]
    rows = [{"text": note(n), other: value(n)} for n in range(12)]
    assert configured(rows)[0].task.kind == "language_modeling"


def test_the_limits_leave_room_for_the_longest_row_of_all(base):
    rows = [{"messages": conversation(note(n), "ok")} for n in range(30)]
    rows[-1] = {"messages": conversation("7" * 900, "8 9," * 100, "and?", "no")}
    Path("long.jsonl").write_text(json.dumps(rows[-1]))
    configured(rows, model=base)
    config = load_config("job.yaml", ["data.train=long.jsonl", "data.validation=long.jsonl"])
    shown = preview(config)
    assert "7" * 900 in shown
    assert "8 9," * 100 in shown
    # init writes no limits, so those that the task works out are checked.
    config, splits = load_data(config)
    task = build_task(config.task, loading.load_model(config.model, config.task))
    task.encode(splits.train, "training")
    whole = task.loaded.tokenizer.apply_chat_template(rows[-1]["messages"])["input_ids"]
    assert len(whole) < task.layout.max_length <= 4096
    assert 300 < task.loaded.base.generation_config.max_new_tokens < 600
    assert configured(rows[:9], "task.max_new_tokens=7")[0].task.max_new_tokens == 7


def on(monkeypatch, memory, flops=1e14, disk=1e12, can_quantize=True):
    machine = Machine("cuda", memory, disk, can_quantize, lambda: flops)
    monkeypatch.setattr(command, "inspect_machine", lambda _: machine)


@pytest.mark.parametrize(
    ("machine", "text", "name", "adapter", "quantize"),
    [
        ({"memory": 16 * GB, "flops": 1e9}, "room", "SmolLM2-135M", "none", "none"),
        ({"memory": 16 * GB, "flops": 1e9}, "комната", "Qwen2.5-0.5B", "none", "none"),
        ({"memory": 16 * GB, "flops": 4e12}, "room", "Qwen2.5-1.5B", "none", "none"),
        ({"memory": 24 * GB}, "room", "Qwen2.5-7B", "none", "none"),
        ({"memory": 24 * GB, "disk": 30 * GB}, "room", "Qwen2.5-7B", "lora", "none"),
        ({"memory": 12 * GB}, "room", "Qwen2.5-7B", "lora", "int8"),
        ({"memory": 6 * GB}, "room", "Qwen3-4B", "lora", "nf4"),
        ({"memory": 6 * GB, "can_quantize": False}, "room", "Qwen2.5-1.5B", "none", "none"),
    ],
)
def test_the_model_is_the_largest_that_fits_in_time(
    monkeypatch, machine, text, name, adapter, quantize
):
    on(monkeypatch, **machine)
    config, account = configured(
        [{"a": f"{text} {n} is free", "b": booking(n)} for n in range(100)]
    )
    assert name in config.model.name
    assert (config.model.adapter, config.model.quantize) == (adapter, quantize)
    assert "--model names another" in account
    assert config.model.dtype == ("mixed" if name in ("SmolLM2-135M", "Qwen2.5-0.5B") else "auto")


@pytest.mark.parametrize("names", [["b"], ["chosen", "rejected"]])
def test_a_small_model_in_half_precision_is_trained_and_saved_in_float32(
    monkeypatch, capsys, names
):
    tiny_models.causal("half", "llama", dtype=torch.bfloat16, max_position_embeddings=256)
    monkeypatch.setattr(loading, "has_fast_products", lambda *_: True)
    rows = [{"prompt": note(n)} | {name: f"it is {name}" for name in names} for n in range(12)]
    configured(rows, "train.steps=1", model="half")
    assert main(["train", "job.yaml"]) == 0
    assert "in float32 with products in bfloat16" in capsys.readouterr().err
    assert (
        transformers.AutoModelForCausalLM.from_pretrained("runs/job/model").dtype == torch.float32
    )


def test_a_named_model_is_made_to_fit_without_its_weights(monkeypatch, base):
    # 6.7 billion weights, which are 13.5 GB in this type.
    transformers.LlamaConfig(dtype="bfloat16").save_pretrained("large")
    transformers.AutoTokenizer.from_pretrained(base).save_pretrained("large")
    rows = [{"a": note(n), "b": booking(n)} for n in range(12)]

    def held(memory, *overrides):
        on(monkeypatch, memory * GB, can_quantize=False)
        config, account = configured(rows, *overrides, model="large")
        assert ("zo-precond[quantize]" in account) == (config.model.quantize != "none")
        return config.model.quantize, config.model.device_map, config.train.micro_batch_size

    assert held(20) == ("none", None, None)
    assert held(17.3) == ("none", None, 3)
    assert held(8) == ("nf4", None, None)
    assert held(3) == ("none", "auto", 1)
    assert held(3, "model.adapter=lora") == ("none", None, None)


def test_an_adapters_head_is_kept_with_all_its_labels(base):
    rows = [{"text": note(n), "label": "abc"[n % 3]} for n in range(12)]
    head = "task={kind: classification_head, labels: [c, a, b]}"
    configured(rows, model=base)
    assert main(["train", "job.yaml", head, "model.adapter=lora", "train.steps=0"]) == 0
    task = configured([row for row in rows if row["label"] != "b"], model="runs/job/model")[0].task
    assert (task.kind, task.labels) == ("classification_head", ["c", "a", "b"])


def test_three_commands_go_from_examples_to_a_file_for_llama_cpp(base, capsys):
    configured(
        [{"foo": note(n), "bar": booking(n)} for n in range(12)], "train.steps=1", model=base
    )
    assert main(["train", "job.yaml"]) == 0
    assert "valid_json" in capsys.readouterr().out
    assert main(["export", "runs/job", "--format", "gguf", "--output", "job.gguf"]) == 0
    assert Path("job.gguf").read_bytes().startswith(b"GGUF")
