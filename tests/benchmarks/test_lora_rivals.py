"""The rivals in the LoRA benchmark compute the model's own loss, and train what they say."""

import runpy
from pathlib import Path

import torch
import transformers

RIVALS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/lora/rivals.py"))
TOKENS = torch.arange(14).view(2, 7)
LABELS = TOKENS.masked_fill(TOKENS % 7 < 4, -100)
BATCH = TOKENS[:, :-1], LABELS[:, 1:]


def llama(dtype=torch.float32):
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=20, num_hidden_layers=2, **sizes)
    return transformers.LlamaForCausalLM(config).to(dtype).eval()


def test_the_loss_is_the_models_own():
    model = llama()
    torch.testing.assert_close(RIVALS["loss"](model, *BATCH), model(TOKENS, labels=LABELS).loss)


def test_lora_is_on_every_linear_layer_of_blocks_that_run_twice():
    model, calls = llama(), []
    RIVALS["lora"](model, 1e-3)
    model.model.layers[0].mlp.register_forward_pre_hook(lambda *_: calls.append(None))
    RIVALS["loss"](model, *BATCH).backward()
    assert len(calls) == 2
    assert sum(parameter.grad is not None for parameter in model.parameters()) == 2 * 2 * 7
