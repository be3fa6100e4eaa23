"""A tiny model of each current family, against autograd."""

import re
from pathlib import Path

import pytest
import torch
import transformers
from row_problems import WIDTH, assert_same_move, move, text
from tiny_decoders import plain_losses
from tiny_families import FAMILIES

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.finetune.models.adapting.writers import writer_names
from zo_precond.losses.prompt_cache import prompt_caching
from zo_precond.optim.rows.probing.batch import Batch

LENGTHS = (18, 11, 14)


def estimate_of_d(model, batch, monkeypatch, is_copied=True):
    """D for each row's one scored token, and σ by the layers' names."""
    found, body = [], Batch.body
    monkeypatch.setattr(Batch, "body", lambda *given: found.append(body(*given)) or found[-1])
    settings = {"directions": 40, "preconditioner": "none", "alpha": 0.01}
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0.0, **settings)
    optimizer.step(lambda: row_losses(model, batch))
    rows = optimizer.state_dict()["state"][0]["parts"]["rows"]
    assert rows["copies_work"] is (is_copied or None)
    return found[0].deltas, {name: size for _, name, size, *_ in rows["layers"].values()}


def gradient_of_noise(model, batch, sizes):
    z = torch.zeros(*batch["labels"].shape, WIDTH, requires_grad=True)
    for name, size in sizes.items():
        layer = model.get_submodule(name)
        layer.register_forward_hook(lambda _, __, y, size=size: y + size * z.view_as(y))
    losses, scored = plain_losses(model, batch)
    return torch.autograd.grad(losses.sum(), z)[0][scored]


@pytest.mark.parametrize("name", FAMILIES)
def test_probes_find_the_gradient_at_the_layers_that_write(name, monkeypatch):
    family, batch = FAMILIES[name], text(LENGTHS, "last", "left", pad=1)
    model = family.build(attn_implementation="eager" if len(name) % 2 else None)
    found, sizes = estimate_of_d(model, batch, monkeypatch, family.is_copied)
    assert {name.rpartition(".")[2] for name in sizes} == set(family.writers.split())
    assert {name.rpartition(".")[2] for name in writer_names(model)} <= set(family.writers.split())
    expected = gradient_of_noise(model, batch, sizes)
    # A round of whole passes has one probe for a token, and a round of copies has about 40.
    assert (found - expected).norm() < (0.13 if family.is_copied else 0.6) * expected.norm()


def test_the_manuals_table_has_these_families():
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    lines = [line.strip("| ").split(" | ") for line in page.splitlines() if "_proj`" in line]
    stated = {
        name: (set(re.findall(r"`(\w+)`", cells[1])), cells[2])
        for cells in lines
        for name in cells[0].split(", ")
        if len(cells) == 4
    }
    assert stated == {
        name: (
            set(family.writers.split()),
            ("Copies" if family.is_copied else "Whole passes") + ", mixers held" * family.is_hybrid,
        )
        for name, family in FAMILIES.items()
    }


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.is_hybrid])
def test_a_mixer_that_is_held_leaves_most_of_the_gradient(name, monkeypatch):
    """Here it lies above a layer that is probed, so that its own slope is missing."""
    family, batch = FAMILIES[name], text(LENGTHS, "last")
    kinds = family.settings["layer_types"][::-1]
    model = family._replace(settings=family.settings | {"layer_types": kinds}).build()
    found, sizes = estimate_of_d(model, batch, monkeypatch)
    expected = gradient_of_noise(model, batch, sizes)
    assert torch.cosine_similarity(found, expected).mean() > 0.7


def test_attention_that_takes_no_mask_of_ours_gets_the_same_step():
    """As flash attention does."""

    def causal_only(module, query, key, value, mask, **_):
        assert mask is None
        found = torch.nn.functional.scaled_dot_product_attention(
            query, key, value, is_causal=True, enable_gqa=True
        )
        return found.transpose(1, 2), None

    transformers.AttentionInterface.register("causal_only", causal_only)
    models = [FAMILIES["Llama 3"].build(attn_implementation=a) for a in ("causal_only", "sdpa")]
    assert_same_move(*(move(m, lambda m=m: row_losses(m, text(LENGTHS)), 2) for m in models))
    assert models[0].config._attn_implementation == "causal_only"


def test_a_short_row_beside_a_long_one_keeps_its_long_rotation():
    model, batch = FAMILIES["Phi-4"].build(), text((18, 6))
    with prompt_caching(False):
        loss = ZOPrecondOptimizer(model.parameters()).step(lambda: row_losses(model, batch))
    assert loss == pytest.approx(FAMILIES["Phi-4"].build()(**batch).loss.item(), rel=1e-5)
