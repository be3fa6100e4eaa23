"""Checkpoints with vision train on text, and those that cannot are refused in the user's terms."""

import json

import pytest
import tiny_models
import torch
import transformers
from taught_models import conversation, write_config
from tiny_runs import WEIGHTS, summary_of

from zo_precond.cli import main

TOKENIZER = tiny_models.byte_tokenizer()
SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
TEXT = SIZES | {"num_hidden_layers": 2, "num_key_value_heads": 1, "head_dim": 16}
TEXT |= {"vocab_size": len(TOKENIZER), "initializer_range": 0.1}
TEXT |= {"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 1}
VISION = SIZES | {"num_hidden_layers": 1, "image_size": 8, "patch_size": 4}
MROPE = {"rope_type": "default", "rope_theta": 100.0, "mrope_section": [3, 3, 2]}
MODELS = {
    "mistral3": ({"model_type": "mistral"}, {"model_type": "pixtral", "head_dim": 16}),
    "qwen3_vl": (
        {"rope_parameters": MROPE},
        {"depth": 1, "num_heads": 2, "out_hidden_size": 32, "deepstack_visual_indexes": []},
    ),
    "llama4": (
        {"intermediate_size_mlp": 32, "num_local_experts": 2},
        {"vision_output_dim": 32, "projector_input_dim": 32, "projector_output_dim": 32},
    ),
    "gemma3": ({}, {}),
}
CHATS = [conversation(f"say {word}", f"it is {word}") for word in ("red", "blue", "one", "two")]


def write_job(folder, kind, text, vision):
    config = transformers.AutoConfig.for_model(
        kind, text_config=TEXT | text, vision_config=VISION | vision
    )
    torch.manual_seed(0)
    model = transformers.AutoModelForImageTextToText.from_config(config).eval()
    model.save_pretrained(folder / "base")
    TOKENIZER.save_pretrained(folder / "base")
    rows, task = [{"messages": chat} for chat in CHATS], {"max_new_tokens": 4}
    return model, write_config(folder, rows, task=task, steps=2, eval_replies=0, keep_best=False)


def loss_of(model):
    losses = []
    for chat in CHATS:
        start = len(TOKENIZER.encode(f"user: {chat[0]['content']}<eos>\nassistant:"))
        ids = TOKENIZER.apply_chat_template(chat, return_tensors="pt")["input_ids"][0, :-1]
        odds = model(input_ids=ids[None]).logits[0, start - 1 : -1].log_softmax(-1)
        losses += (-odds.gather(1, ids[start:, None])[:, 0]).tolist()
    return pytest.approx(sum(losses) / len(losses), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "adapter"), [*((kind, "none") for kind in MODELS), ("mistral3", "lora")]
)
def test_the_text_side_is_trained_saved_and_predicts(kind, adapter, tmp_path):
    base, config = write_job(tmp_path, kind, *MODELS[kind])
    run, saved, output = tmp_path / "run", tmp_path / "run/model", tmp_path / "out.jsonl"
    assert main(["train", config, f"model.adapter={adapter}"]) == 0
    if adapter == "lora":
        saved = tmp_path / "merged"
        assert main(["merge", str(run), "--output", str(saved)]) == 0
    (name,) = transformers.AutoConfig.from_pretrained(saved).architectures
    tuned, summary = getattr(transformers, name).from_pretrained(saved), summary_of(run)
    assert summary["final"]["loss"] < summary["initial"]["loss"]
    assert (summary["initial"]["loss"], summary["final"]["loss"]) == (loss_of(base), loss_of(tuned))

    files = ["--input", str(tmp_path / "rows.jsonl"), "--output", str(output)]
    assert main(["predict", str(run), *files]) == 0
    for chat, line in zip(CHATS, output.read_text().splitlines(), strict=True):
        ids = TOKENIZER.apply_chat_template(
            chat[:1], add_generation_prompt=True, return_tensors="pt"
        )["input_ids"]
        written = tuned.generate(ids)[0, ids.shape[1] :]
        expected = TOKENIZER.decode(written, skip_special_tokens=True)
        assert json.loads(line)["prediction"].strip() == expected.strip()


@pytest.mark.parametrize(
    ("kind", "text", "options", "cause"),
    [
        ("gemma3", {"use_bidirectional_attention": True}, [], "see those after it"),
        ("blip", {}, [], "does not run on text alone"),
        ("gemma3", {}, ["model.trainable=['*vision*']"], "none of the linear layers"),
    ],
)
def test_what_cannot_be_trained_is_refused(kind, text, options, cause, tmp_path, capsys):
    config = write_job(tmp_path, kind, text, {})[1]
    assert main(["train", config, *options]) == 2
    said = capsys.readouterr().err
    assert cause in said
    assert "closure" not in said
    assert not list(tmp_path.glob("run/checkpoint-[1-9]*"))


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_the_optimizers_warning_is_reworded(tmp_path, capsys):
    config = write_job(tmp_path, "gemma3", {}, {})[1]
    assert main(["train", config, "model.trainable=['*vision*fc1.bias']", WEIGHTS]) == 0
    assert "so nothing is learnt. The loss is flat here" in capsys.readouterr().err
