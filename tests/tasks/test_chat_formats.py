"""Chat files as people bring them, through the commands."""

import csv
import hashlib
import json

import pytest
import tiny_models
import torch
import transformers
from plain_scoring import Plain

from zo_precond import finetune
from zo_precond.cli import main
from zo_precond.finetune.commands.preview import preview
from zo_precond.finetune.config import load_config
from zo_precond.finetune.outputs.identity import hash_splits
from zo_precond.finetune.training.job import load_data
from zo_precond.settings.errors import UserError


def said(role, content):
    return {"role": role, "content": content}


ASKED, ANSWERED = said("user", "one\n\ntwo"), said("assistant", "red")
ONE_TURN = "user: one\n\ntwo<eos>\nassistant:⟦ red<eos>⟧"
FORMATS = {
    "messages": {"messages": [ASKED, ANSWERED], "prompt": "unused"},
    "sharegpt": {
        "conversations": [{"from": "human", "value": "one\n\ntwo"}, {"from": "gpt", "value": "red"}]
    },
    "alpaca": {"instruction": "one", "input": "two", "output": "red"},
    "alpaca, empty input": {"instruction": "one\n\ntwo", "input": "", "output": "red"},
    "alpaca, no input": {"instruction": "one\n\ntwo", "output": "red"},
    "prompt_completion": {"prompt": [ASKED], "completion": [ANSWERED]},
}


@pytest.fixture
def config_file(tmp_path, folder_of):
    def write(rows, suffix="jsonl", model=None, **settings):
        path = tmp_path / f"rows.{suffix}"
        with path.open("w", newline="") as file:
            if suffix == "csv":
                cells = [[c if type(c) is str else json.dumps(c) for c in r.values()] for r in rows]
                csv.writer(file).writerows([list(rows[0]), *cells])
            else:
                file.write(
                    json.dumps(rows) if suffix == "json" else "\n".join(map(json.dumps, rows))
                )
        config = {
            "model": {"name": str(model or folder_of("gpt2"))},
            "data": {"train": path.name, "validation": path.name},
            "output_dir": str(tmp_path / "run"),
        }
        (tmp_path / "config.yaml").write_text(json.dumps(config | settings))
        return tmp_path / "config.yaml"

    return write


def shown(path, *overrides):
    """The first example of a preview."""
    return preview(load_config(path, overrides), 1).split("\n", 3)[3]


@pytest.mark.parametrize("suffix", ["jsonl", "json", "csv"])
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_recognised(config_file, name, suffix):
    assert shown(config_file([FORMATS[name]] * 2, suffix)) == ONE_TURN


@pytest.mark.parametrize(
    ("name", "task"),
    [
        ("alpaca, empty input", {"chat_format": "alpaca"}),
        ("sharegpt", {"messages_column": "conversations"}),
        ("prompt_completion", {"chat_format": "prompt_completion"}),
    ],
)
def test_version_1_reads_them_too(config_file, name, task):
    path = config_file([FORMATS[name]], version=1, task={"kind": "completion", **task})
    assert shown(path) == ONE_TURN


def test_the_version_decides_which_replies_are_learned(config_file):
    task = {"kind": "completion", "messages_column": "messages"}
    path = config_file([{"messages": [ASKED, ANSWERED] * 2}], task=task)
    assert shown(path) == f"{ONE_TURN}\n{ONE_TURN}"
    assert shown(path, "version=1").count("⟦") == 1


def test_roles_match_however_they_are_typed(config_file, caplog):
    messages = [ASKED | {"role": " User"}, ANSWERED | {"role": "GPT"}]
    assert shown(config_file([{"messages": messages}])) == ONE_TURN
    assert "unusual role" not in caplog.text
    path = config_file([{"messages": [said("judge", "a"), *messages]}])
    assert shown(path, "data.incomplete_rows=keep").startswith("judge:")
    assert "the unusual role 'judge'" in caplog.text


def test_a_prompts_own_replies_are_not_learned(config_file):
    path = config_file([{"prompt": [ASKED, ANSWERED, ASKED], "completion": [ANSWERED]}])
    assert shown(path).count("⟦") == 1


def test_plain_prompts_stay_plain_unless_asked(config_file):
    path = config_file([{"prompt": "one\n\ntwo", "completion": "red"}])
    assert shown(path) == "one\n\ntwo⟦red<eos>⟧"
    assert shown(path, "task.chat_format=prompt_completion") == ONE_TURN


def test_messages_are_never_learned_as_text_and_other_json_is(config_file):
    plain = {"prompt": "one\n\ntwo", "completion": "red"}
    assert shown(config_file([plain, FORMATS["prompt_completion"]])) == ONE_TURN
    with pytest.raises(UserError, match=r"line 2: its messages are cut short"):
        shown(config_file([plain | {"prompt": json.dumps([ASKED])[:-5]}], "csv"))
    path = config_file([{"prompt": "a", "completion": [{"role": "cook"}]}])
    assert shown(path) == 'a⟦[{"role": "cook"}]<eos>⟧'


def test_further_columns_reach_the_template(config_file, tmp_path):
    model = tiny_models.causal(tmp_path / "model", max_position_embeddings=256)
    (model / "chat_template.jinja").write_text(
        "{{ tools | tojson }}"
        + tiny_models.CHAT_TEMPLATE.replace(
            "{{ eos", "{{ message.tool_calls[0].function | tojson if message.tool_calls }}{{ eos"
        )
    )
    call = '{"name": "f", "arguments": {"n": 1}}'
    turns = [("human", "a"), ("function_call", call), ("observation", 4), ("gpt", "b")]
    row = {"conversations": [{"from": who, "value": value} for who, value in turns]}
    row |= {"system": "s", "tools": [{"name": "f", "strict": True}]}
    assert shown(config_file([row], model=model)) == (
        '[{"type": "function", "function": {"name": "f", "strict": true}}]'
        "system: s<eos>\nuser: a<eos>\n"
        f"assistant:⟦ {call}<eos>⟧\ntool: 4<eos>\nassistant:⟦ b<eos>⟧"
    )
    row = FORMATS["alpaca"] | {"history": [["one\n\ntwo", "red"]]}
    assert shown(config_file([row])) == f"{ONE_TURN}\n{ONE_TURN}"


def test_a_missing_column_is_named(config_file):
    with pytest.raises(UserError, match=r"only 'text'.*need no setting: .*messages"):
        shown(config_file([{"text": "a"}]))
    with pytest.raises(UserError, match=r"line 2: there is no column 'output'"):
        shown(config_file([FORMATS["alpaca"], {"instruction": "a"}]))


def test_a_nested_cell_is_json_with_its_types(config_file):
    cell = {"n": [4, 0.3, 2**70], "on": True, "é": None, "s": "7"}
    path = config_file([{"prompt": 7, "completion": cell}])
    long = tiny_models.causal(path.parent / "model", max_position_embeddings=256)
    assert shown(path, f"model.name={long}") == f"7⟦{json.dumps(cell, ensure_ascii=False)}<eos>⟧"


def test_a_learned_end_of_turn_stops_the_saved_model(config_file, tmp_path):
    tokenizer = tiny_models.byte_tokenizer()
    tokenizer.add_tokens(["<stop>"], special_tokens=True)
    tokenizer.chat_template = tiny_models.CHAT_TEMPLATE.replace("{{ eos_token }}", "<stop>")
    sizes = {"n_embd": 32, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    auto = transformers.AutoModelForCausalLM
    base = tiny_models.write(tmp_path / "base", auto, "gpt2", tokenizer, **sizes)
    # Teach it to run on into the next turn, as a base model does.
    model = auto.from_pretrained(base)
    tokens = tokenizer.apply_chat_template([ASKED, ANSWERED] * 2, return_tensors="pt")["input_ids"]
    adam = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(50):
        adam.zero_grad()
        model(tokens, labels=tokens).loss.backward()
        adam.step()
    model.save_pretrained(base)

    path = config_file([FORMATS["alpaca"]] * 2, model=base, train={"steps": 1, "batch_size": 2})
    summary, run = finetune.train(load_config(path)), tmp_path / "run"
    assert finetune.train(load_config(path)) == summary
    assert main(["replay", str(run), "--output", str(tmp_path / "replayed")]) == 0
    prompt = tokenizer.apply_chat_template([ASKED], add_generation_prompt=True, return_tensors="pt")
    for folder in (run / "model", tmp_path / "replayed"):
        written = Plain(folder).model.generate(**prompt, max_new_tokens=9)
        assert tokenizer.decode(written[0]).endswith("assistant: red<stop>")

    for number, row in enumerate([{"prompt": "one\n\ntwo"}, {"messages": [ASKED]}]):
        source, output = tmp_path / f"{number}.json", tmp_path / f"{number}.jsonl"
        source.write_text(json.dumps([row]))
        assert main(["predict", str(run), "--input", str(source), "--output", str(output)]) == 0
        assert json.loads(output.read_text()) == row | {"prediction": "red", "cut_at_limit": False}


def test_preview_prints_each_kind_of_answer(config_file, folder_of, capsys):
    task = {"template": "{text} it was {mask} !", "label_words": {0: " bad", 1: " very good"}}
    path = config_file([{"text": "a film", "label": 1}] * 4, task=task)
    assert shown(path, "task.template='{text} it was'") == "a film it was⟦ very good⟧\nLabel: 1"
    assert main(["preview", str(path), f"model.name={folder_of('bert')}", "--rows", "2"]) == 0
    expected = "[CLS] a film it was [MASK] [MASK] ! [SEP]\nAnswer: ⟦very good⟧\nLabel: 1"
    assert capsys.readouterr().out.replace("]!", "] !").count(expected) == 2
    assert main(["preview", str(path), "--tokens"]) == 0
    assert "Ġit Ġwas ⟦Ġvery Ġgood⟧" in capsys.readouterr().out


def test_numbers_in_a_cell_leave_a_stored_runs_hash_alone(config_file):
    row = {"context": "a", "question": "b", "answers": {"text": [1.5], "answer_start": [3]}}
    _, splits = load_data(load_config(config_file([row], task={"kind": "question_answering"})))
    stored = {
        "answers": [{"answer_start": ["3"], "text": ["1.5"]}],
        "context": ["a"],
        "question": ["b"],
    }
    assert hash_splits(splits)["train"] == hashlib.sha256(json.dumps(stored).encode()).hexdigest()


def test_an_encoder_decoder_gets_a_sequence_for_each_reply(config_file, tmp_path):
    model = tiny_models.encoder_decoder(tmp_path / "model")
    (model / "chat_template.jinja").write_text(tiny_models.CHAT_TEMPLATE)
    messages = [ASKED, ANSWERED, said("user", "a"), said("assistant", "blue")]
    path = config_file([{"messages": messages}], model=model)
    asked, plain = "user: one two[SEP] assistant:", Plain(model)
    turns = {asked: "red", f"{asked} red[SEP] user: a[SEP] assistant:": "blue"}
    scores = []
    for prompt, reply in turns.items():
        inputs, labels = (torch.tensor([plain.tokens(t)]) for t in (prompt, f"{reply}[SEP]"))
        scores.append(plain.model(inputs, labels=labels).loss.item())
    loss = finetune.evaluate(load_config(path))["loss"]
    assert loss == pytest.approx(sum(scores) / 2, rel=1e-5)
