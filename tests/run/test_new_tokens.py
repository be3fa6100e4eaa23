"""`model.add_tokens` and `task.chat_template`, from the config to what is saved and exported."""

import json

import llama_cpp
import numpy as np
import peft
import pytest
import tiny_models
import torch
import transformers
from taught_models import conversation, write_config
from tiny_runs import same_bits

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model

TEMPLATE = (
    "{% for m in messages %}<|open|>{{ m.role }}\n{{ m.content }}<|shut|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|open|>assistant\n{% endif %}"
)
REPLIES = {"good": "<glad>", "bad": "<sad>"}
ROWS = [{"messages": conversation(*pair)} for pair in REPLIES.items()]
ADDED = ["<|open|>", "<|shut|>", "<glad>", "<sad>"]
SIZE = len(tiny_models.byte_tokenizer())
TOKENS = "model.add_tokens=[<glad>, <sad>]"


def write_base(folder, model_type="llama", **settings):
    tokenizer = tiny_models.byte_tokenizer()
    tokenizer.chat_template = None
    return tiny_models.causal(folder, model_type, tokenizer, num_hidden_layers=1, **settings)


def write_job(folder, model_type="llama", **settings):
    write_base(folder / "base", model_type, **settings)
    (folder / "turns.jinja").write_text(TEMPLATE, encoding="utf-8-sig", newline="\r\n")
    task = {"chat_template": "turns.jinja", "max_new_tokens": 4}
    return write_config(folder, ROWS, task=task, steps=2, eval_replies=0, keep_best=False)


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("spare", [0, 3])
def test_new_rows_start_at_the_mean_and_lora_trains_only_them(tied, spare, tmp_path):
    base = write_base(tmp_path, tie_word_embeddings=tied)
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    model.resize_token_embeddings(SIZE + spare, mean_resizing=False)
    model.save_pretrained(base)
    config = ModelConfig(name=str(base), adapter="lora", add_tokens=["<a>", "<b>"])
    loaded = load_model(config, TaskConfig(kind="language_modeling"))
    assert loaded.tokenizer.encode("<b><a>") == [SIZE + 1, SIZE]
    rows = [p for name, p in loaded.trainable() if "lora_" not in name]
    tables = [model.get_input_embeddings().weight, model.lm_head.weight][: 2 - tied]
    torch.testing.assert_close(rows, [table.mean(0).expand(2, -1) for table in tables])
    assert loaded.model(torch.tensor([[SIZE]])).logits.shape[-1] == SIZE + max(2, spare)


@pytest.mark.parametrize(("listed", "learned"), [(None, ["<|shut|>"]), ([], [])])
def test_lora_takes_the_untrained_tokens_of_a_models_own_template(listed, learned, tmp_path):
    tokenizer = tiny_models.byte_tokenizer()
    tokenizer.add_tokens(["<|open|>", "<|shut|>", "<|unused|>"], special_tokens=True)
    tokenizer.chat_template = TEMPLATE
    model = transformers.AutoModelForCausalLM.from_pretrained(
        tiny_models.causal(tmp_path, "llama", tokenizer)
    )
    model.lm_head.weight.data[-2:] = 0
    model.save_pretrained(tmp_path)
    config = ModelConfig(name=str(tmp_path), adapter="lora", add_tokens=listed)
    adapter = load_model(config, TaskConfig(chat_format="messages")).model.active_peft_config
    rows = (adapter.trainable_token_indices or {}).get("lm_head", [])
    assert tokenizer.convert_ids_to_tokens(rows) == learned


@pytest.mark.parametrize(
    ("model_type", "adapter"), [("llama", "none"), ("llama", "lora"), ("gemma", "lora")]
)
def test_they_are_learned_saved_merged_and_exported(model_type, adapter, tmp_path, capsys):
    train = ["train", write_job(tmp_path, model_type), TOKENS, f"model.adapter={adapter}"]
    run, saved = tmp_path / "run", tmp_path / "run/model"
    assert main([*train, "train.steps=20"]) == 0
    (tmp_path / "turns.jinja").unlink()
    for question, reply in REPLIES.items():
        capsys.readouterr()
        assert main(["predict", str(run), "--text", question]) == 0
        said = capsys.readouterr()
        assert said.out == f"{reply}\n"
        assert "reached the limit" not in said.err

    tokenizer = transformers.AutoTokenizer.from_pretrained(saved)
    assert tokenizer.chat_template == TEMPLATE
    assert tokenizer.convert_ids_to_tokens(range(SIZE, len(tokenizer))) == ADDED
    prompt = "<|open|>user\n<sad> day<glad>"
    ids = torch.tensor([tokenizer.encode(prompt)])
    auto = peft.AutoPeftModelForCausalLM if adapter == "lora" else transformers.AutoModelForCausalLM
    expected = auto.from_pretrained(saved)(input_ids=ids).logits[0, -1].detach()
    if adapter == "lora":
        saved = tmp_path / "merged"
        assert main(["merge", str(run), "--output", str(saved)]) == 0
    model = transformers.AutoModelForCausalLM.from_pretrained(saved)
    torch.testing.assert_close(model(ids).logits[0, -1], expected)
    assert model.config.tie_word_embeddings == (model_type == "gemma")
    assert SIZE + 1 in model.generation_config.eos_token_id

    assert main(["export", str(run), "--output", str(tmp_path / "out.gguf")]) == 0
    tokens, logits = llama_cpp.read(tmp_path / "out.gguf", "<sad> day<glad>")
    assert tokens == tokenizer.encode("<sad> day<glad>")
    expected = model(torch.tensor([tokens])).logits[0, -1].detach().numpy()
    assert np.linalg.norm(logits - expected) < 0.005 * np.linalg.norm(expected)


def test_a_run_with_new_tokens_resumes_unless_its_template_has_changed(tmp_path, capsys):
    train = ["train", write_job(tmp_path), TOKENS, "model.adapter=lora"]
    assert main(train) == 0
    for steps in (1, 2):
        assert main([*train, f"output_dir={tmp_path / 'parts'}", f"train.steps={steps}"]) == 0
    assert same_bits(tmp_path / "parts/model", tmp_path / "run/model")
    (tmp_path / "turns.jinja").write_text(f"Hello. {TEMPLATE}")
    assert main([*train, "train.steps=3"]) == 2
    assert "the hash of the chat_template was" in capsys.readouterr().err


def test_a_token_that_no_reply_can_hold_is_refused(train, tmp_path, capsys):
    head = "task={kind: classification_head, labels: [0, 1]}"
    assert train(tmp_path, TOKENS, head) == 2
    assert "'<glad>' could not be learned" in capsys.readouterr().err
    # The vocabulary has this one, so it is the optimizer that refuses.
    assert train(tmp_path, "model.add_tokens=[<eos>]", "model.adapter=lora", head) == 2
    assert "trainable_tokens_delta.default is marked to be trained" in capsys.readouterr().err


def test_init_and_preview_take_the_template_of_another_model(tmp_path, capsys):
    write_job(tmp_path)
    other = tiny_models.byte_tokenizer()
    other.chat_template = TEMPLATE
    tiny_models.causal(tmp_path / "other", "llama", other)
    rows = [{"messages": conversation(word, "fine")} for word in tiny_models.WORDS]
    (data := tmp_path / "chats.jsonl").write_text("\n".join(map(json.dumps, rows)))
    config, given = str(tmp_path / "new.yaml"), f"task.chat_template={tmp_path / 'other'}"
    assert main(["init", str(data), "--output", config, f"--model={tmp_path}/base", given]) == 0
    assert main(["preview", config]) == 0
    assert "<|open|>assistant\n⟦fine<|shut|>⟧" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("template", "option", "cause"),
    [
        (TEMPLATE, "model.adapter=prefix", "'<|open|>' could not be learned"),
        (TEMPLATE, "model.trainable=['*.mlp.*']", "'<|open|>' could not be learned"),
        (TEMPLATE, "task.objective=exact_match", "only from given replies"),
        (TEMPLATE, "task.chat_template=turn.jinja", "Did you mean turns.jinja"),
        (TEMPLATE, "task.chat_template=base", "which has none"),
        (TEMPLATE, "model.add_tokens=[' ']", "model.add_tokens"),
        (TEMPLATE.replace("<|shut|>", ""), TOKENS, "could not learn to stop"),
        (TEMPLATE.replace("endif", "endi"), TOKENS, "line 4"),
        ("No template.", TOKENS, "writes no message"),
    ],
)
def test_what_could_not_be_learned_is_refused(
    template, option, cause, tmp_path, capsys, monkeypatch
):
    config = write_job(tmp_path)
    (tmp_path / "turns.jinja").write_text(template)
    monkeypatch.chdir(tmp_path)
    assert main(["train", config, option]) == 2
    assert cause in capsys.readouterr().err
