"""The kernel's launches in one probe of a 7B model, counted on tensors that have no memory."""

import torch
import transformers

from zo_precond.optim.engine import weights as engine
from zo_precond.optim.weights import products
from zo_precond.optim.weights.addresses import AddressMap
from zo_precond.optim.weights.interception import Interception
from zo_precond.optim.weights.probe import Direction, Probe

QWEN_7B = {
    "vocab_size": 152064,
    "hidden_size": 3584,
    "intermediate_size": 18944,
    "num_hidden_layers": 28,
    "num_attention_heads": 28,
    "num_key_value_heads": 4,
}


def test_each_tensor_but_the_head_takes_one_launch(monkeypatch):
    with torch.device("meta"):
        model = transformers.Qwen2ForCausalLM(transformers.Qwen2Config(**QWEN_7B)).bfloat16()
    weights, launches = engine.locate(list(model.parameters())), []
    for module in (engine, products):
        monkeypatch.setattr(module, "combine", lambda _, out, *__: launches.append(out.nbytes))
    probe = Probe(Direction(key=1, sizes=dict.fromkeys(range(len(weights)), 1.0)), 1e-3, 2)
    interception = Interception(AddressMap(weights), products.Products(weights), probe)
    # Early versions of transformers ask this of the meta device, which has no autocast.
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *_: False)
    ids = torch.zeros(1, 4, dtype=torch.int64, device="meta")
    with torch.no_grad(), interception:
        model(ids, attention_mask={"full_attention": None}, use_cache=False)
    assert len(interception.seen) == len(weights) == 339
    assert len(launches) == 338 + 8
    assert max(launches) < 0.01 * sum(weight.values.nbytes for weight in weights)
