import shutil

import peft
import pytest
import tiny_models
import torch
import transformers
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import save_file
from tiny_runs import same_bits, weights_of
from transformers import (
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    AutoModelForSequenceClassification,
)

from zo_precond.cli import main
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import load_model

TOKENS = torch.arange(5, 15)[None]


def merge(source, output, *overrides):
    return main(["merge", str(source), "--output", str(output), *overrides])


@pytest.mark.parametrize(
    ("auto_class", "task"),
    [
        (AutoModelForCausalLM, []),
        (AutoModelForSequenceClassification, ["task={kind: classification_head, labels: [0, 1]}"]),
    ],
)
def test_the_merged_model_computes_what_peft_does(job, train, tmp_path, auto_class, task):
    run = tmp_path / "run"
    assert train(run, "model.adapter=lora", "train.steps=2", "train.keep_best=false", *task) == 0
    assert merge(run, tmp_path / "new/merged") == 0
    assert not list((tmp_path / "new/merged").glob("adapter*"))
    assert str(job.parent) not in (tmp_path / "new/merged/README.md").read_text()

    tokens = torch.arange(5, 15)[None]
    merged = auto_class.from_pretrained(tmp_path / "new/merged")(tokens).logits
    adapted = PeftModel.from_pretrained(
        auto_class.from_pretrained(job.parent / "base"), run / "model"
    )
    torch.testing.assert_close(merged, adapted(tokens).logits)
    with adapted.disable_adapter():
        assert not torch.allclose(merged, adapted(tokens).logits, atol=1e-4)

    alone = shutil.copytree(run / "model", tmp_path / "adapter")
    assert merge(alone, tmp_path / "again") == 0
    assert same_bits(tmp_path / "again", tmp_path / "new/merged")


def adapter_over(base, model, spread, **options):
    """Saves a LoRA adapter of `model`, whose update has this spread, beside the folder `base`."""
    adapted = get_peft_model(model, LoraConfig(**options)).eval()
    generator = torch.Generator().manual_seed(0)
    for name, parameter in adapted.named_parameters():
        if "lora_" in name:
            parameter.data.normal_(std=spread, generator=generator)
    adapted.save_pretrained(base.parent / "adapter", save_embedding_layers=False)
    return adapted


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("model_type", "targets"),
    [
        ("llama", ["lm_head"]),
        ("llama", ["embed_tokens"]),
        ("t5", ["lm_head"]),
        ("bart", ["lm_head"]),
    ],
)
def test_an_update_to_one_of_two_tied_weights_leaves_the_other(tmp_path, model_type, targets):
    inputs, base = {"input_ids": TOKENS}, tmp_path / "base"
    if model_type == "llama":
        auto = AutoModelForCausalLM
        tiny_models.causal(base, model_type, tie_word_embeddings=True)
    else:
        auto, inputs["decoder_input_ids"] = AutoModelForSeq2SeqLM, TOKENS
        tiny_models.encoder_decoder(base, model_type)
    adapted = adapter_over(base, auto.from_pretrained(base), 0.3, target_modules=targets)
    assert merge(tmp_path / "adapter", tmp_path / "merged") == 0
    merged = auto.from_pretrained(tmp_path / "merged")
    torch.testing.assert_close(merged(**inputs).logits, adapted(**inputs).logits, atol=1e-4, rtol=0)


def test_an_update_that_bfloat16_would_round_away_is_kept(tmp_path, capsys):
    base = tiny_models.causal(tmp_path / "base", "llama", dtype=torch.bfloat16)
    wide = AutoModelForCausalLM.from_pretrained(base, dtype=torch.float32)
    before = wide(TOKENS).logits
    after = adapter_over(base, wide, 0.004, target_modules=["down_proj"])(TOKENS).logits
    assert merge(tmp_path / "adapter", tmp_path / "merged") == 0
    merged = AutoModelForCausalLM.from_pretrained(tmp_path / "merged")(TOKENS).logits
    assert (merged - after).norm() < 0.01 * (before - after).norm()

    assert merge(tmp_path / "adapter", tmp_path / "small", "model.dtype=bfloat16") == 2
    assert "bfloat16 is too coarse" in capsys.readouterr().err
    assert not (tmp_path / "small").exists()
    adapter_over(base, AutoModelForCausalLM.from_pretrained(base), 0.2, target_modules=["o_proj"])
    assert merge(tmp_path / "adapter", tmp_path / "small", "model.dtype=bfloat16") == 0
    assert {weight.dtype for weight in weights_of(tmp_path / "small").values()} == {torch.bfloat16}


@pytest.mark.parametrize(
    ("model_type", "quantize"), [("llama", "nf4"), ("gpt2", "nf4"), ("llama", "int8")]
)
def test_an_adapter_is_merged_into_the_quantised_values(tmp_path, model_type, quantize):
    pytest.importorskip({"nf4": "bitsandbytes", "int8": "torchao"}[quantize])
    base = tiny_models.causal(tmp_path / "base", model_type, hidden_size=64, num_attention_heads=4)
    adapter_over(base, AutoModelForCausalLM.from_pretrained(base), 0.1, task_type="CAUSAL_LM")
    config = ModelConfig(name=str(tmp_path / "adapter"), quantize=quantize)
    expected = load_model(config, TaskConfig.model_validate({})).model(TOKENS).logits
    assert merge(tmp_path / "adapter", tmp_path / "merged", f"model.quantize={quantize}") == 0
    merged = AutoModelForCausalLM.from_pretrained(tmp_path / "merged")(TOKENS).logits
    torch.testing.assert_close(merged, expected, atol=1e-4, rtol=0)


def test_an_adapter_over_a_whole_model_with_vision_is_kept_whole(tmp_path):
    if not hasattr(transformers, "Qwen3_5Config"):
        pytest.skip("This release of transformers has no Qwen3.5.")
    tokenizer, base = tiny_models.byte_tokenizer(), tmp_path / "base"
    text = {"vocab_size": len(tokenizer), "hidden_size": 32, "intermediate_size": 32}
    text |= {"num_hidden_layers": 1, "layer_types": ["full_attention"], "num_attention_heads": 4}
    vision = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2}
    vision |= {"out_hidden_size": 32, "num_position_embeddings": 4, "patch_size": 2}
    whole = transformers.Qwen3_5ForConditionalGeneration
    whole(transformers.Qwen3_5Config(text_config=text, vision_config=vision)).save_pretrained(base)
    tokenizer.save_pretrained(base)
    adapted = adapter_over(base, whole.from_pretrained(base), 0.2, target_modules=["down_proj"])
    assert merge(tmp_path / "adapter", tmp_path / "merged") == 0
    merged = whole.from_pretrained(tmp_path / "merged")
    torch.testing.assert_close(merged(TOKENS).logits, adapted(TOKENS).logits)
    assert weights_of(tmp_path / "merged").keys() == weights_of(base).keys()


def test_an_update_that_would_be_lost_stops_the_merge(tmp_path, capsys, monkeypatch):
    base = tiny_models.causal(tmp_path / "base", "llama")
    adapter_over(base, AutoModelForCausalLM.from_pretrained(base), 0.1, target_modules=["o_proj"])
    with monkeypatch.context() as faulty:
        faulty.setattr(peft.tuners.lora.Linear, "merge", lambda *_, **__: None)
        assert merge(tmp_path / "adapter", tmp_path / "merged") == 2
    assert "would not predict what the adapter does" in capsys.readouterr().err
    moved = {
        k.replace("layers.1", "layers.7"): v for k, v in weights_of(base.parent / "adapter").items()
    }
    save_file(
        {k: v.clone() for k, v in moved.items()}, tmp_path / "adapter/adapter_model.safetensors"
    )
    assert merge(tmp_path / "adapter", tmp_path / "merged") == 2
    assert "does not fit its base" in capsys.readouterr().err
    assert not (tmp_path / "merged").exists()


def test_what_cannot_be_merged_is_named(train, straight, tmp_path, capsys):
    assert train(tmp_path / "run", "model.adapter=prefix", "train.steps=0") == 0
    for source, output, message in [
        (straight, tmp_path / "out", "whole model already"),
        (tmp_path / "run/model", tmp_path / "out", "prefix"),
        (tmp_path / "run", tmp_path / "run", "not an empty folder"),
    ]:
        capsys.readouterr()
        assert merge(source, output) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
