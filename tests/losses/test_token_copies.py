"""Copies of tokens and the head's error, against the model's plain pass and autograd."""

from contextlib import ExitStack, nullcontext

import pytest
import torch
from row_problems import WIDTH, text, transformer
from tiny_decoders import MODELS, decoder, plain_losses

from zo_precond import row_losses
from zo_precond.losses import logits, prompt_cache
from zo_precond.optim.rows.probing.interface import Listener, listening

pytestmark = pytest.mark.filterwarnings("error:The mean of row_losses")


def blocks_of(model):
    return next(m for m in model.modules() if isinstance(m, torch.nn.ModuleList))


def adding(block, change, outputs):
    def hook(_module, _inputs, output):
        is_bare = isinstance(output, torch.Tensor)
        outputs.append((output if is_bare else output[0]) + change)
        return outputs[-1] if is_bare else (outputs[-1], *output[1:])

    return block.register_forward_hook(hook)


def offered(model, batch):
    """The losses, and what each call has offered to a step that asks for copies."""
    listener, copiers = Listener(), []
    listener.first_copied_block = 0
    listener.offered = lambda copier: copiers.append(copier) or nullcontext(False)
    with listening(listener), torch.no_grad():
        return row_losses(model, batch), copiers


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("name", MODELS)
def test_a_perturbed_copy_is_its_token_in_a_plain_pass_with_that_perturbation(name, side):
    model, batch = MODELS[name](), text(side=side)
    blocks, live = blocks_of(model), batch["attention_mask"] > 0
    losses, (copier,) = offered(model, batch)
    torch.testing.assert_close(losses, plain_losses(model, batch)[0])
    positions = live.cumsum(1) - 1 if name == "positions from the mask" else None
    torch.manual_seed(0)
    for _ in range(2):  # The second call would see what the first had left in the cache.
        at = live.float().multinomial(5, replacement=True)
        noise, outputs = torch.randn(4, 5, WIDTH), []
        with torch.no_grad(), adding(blocks[0], noise, []), adding(blocks[-1], 0, outputs):
            copier.run(at, positions)
        for copy in range(5):
            change, expected = torch.zeros(*live.shape, WIDTH), []
            change[range(4), at[:, copy]] = noise[:, copy]
            with torch.no_grad(), adding(blocks[0], change, []), adding(blocks[-1], 0, expected):
                plain_losses(model, batch)
            torch.testing.assert_close(outputs[0][:, copy], expected[0][range(4), at[:, copy]])


@pytest.mark.parametrize("autocasts", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_in_a_step_losses_have_the_right_slope_and_keep_no_logits(name, autocasts, monkeypatch):
    monkeypatch.setattr(logits, "_CPU_CHUNK_ELEMENTS", 1)
    model, batch = MODELS[name](), text()
    model.resize_token_embeddings(300, mean_resizing=False)
    model.requires_grad_(False)
    tap, weights = torch.zeros(4, 7, WIDTH, requires_grad=True), torch.linspace(-1, 2, 16)
    row_losses(model, batch)
    with adding(blocks_of(model)[-1], tap, []), ExitStack() as stack:
        (expected,) = torch.autograd.grad(plain_losses(model, batch)[0] @ weights, tap)
        stack.enter_context(torch.autocast("cpu", torch.bfloat16, enabled=autocasts))
        with listening(Listener()):
            losses = row_losses(model, batch)
        with torch.no_grad():
            assert losses.equal(row_losses(model, batch))
    assert sum(saved(losses.grad_fn, set())) < len(losses) * 300
    (found,) = torch.autograd.grad(losses @ weights, tap)
    assert (found - expected).norm() < (0.05 if autocasts else 1e-5) * expected.norm()


def saved(node, seen):
    if node is not None and node not in seen:
        seen.add(node)
        values = (getattr(node, name) for name in dir(node) if name.startswith("_saved_"))
        yield from (value.numel() for value in values if isinstance(value, torch.Tensor))
        for following, _ in node.next_functions:
            yield from saved(following, seen)


def test_outside_a_step_every_weight_gets_its_gradient():
    model, batch = MODELS["some windows, capped logits"](), text()
    found, expected = (
        torch.autograd.grad(loss, list(model.parameters()))
        for loss in (row_losses(model, batch).mean(), model(**batch).loss)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_batch_is_split_where_its_keys_would_outweigh_its_activations(side, monkeypatch):
    batch = text((7, 4, 6, 3, 2, 3), side=side)
    batch["labels"][1] = -100
    # A token has 16 numbers of keys and values in each block, and 136 of activations in one.
    shallow, deep = decoder("llama", num_hidden_layers=8), decoder("llama", num_hidden_layers=20)
    assert len(offered(deep, batch)[1]) == 1  # They are too few to matter.
    monkeypatch.setattr(prompt_cache, "_BYTES", 1)
    assert len(offered(shallow, batch)[1]) == 3  # On a CPU, so do three copies of each token.
    monkeypatch.setattr(prompt_cache, "copies_for", lambda length, _: length)
    assert len(offered(shallow, batch)[1]) == 1
    losses, copiers = offered(deep, batch)
    torch.testing.assert_close(losses, plain_losses(deep, batch)[0])
    shapes = [(2, 7), (2, 6), (2, 3)] if side == "right" else [(2, 7)] * 3
    assert [copier.ids.shape for copier in copiers] == shapes
    with prompt_cache.prompt_caching(False):
        assert [len(copier.ids) for copier in offered(shallow, batch)[1]] == [1] * 6


def test_a_pass_that_probes_no_copies_is_one_call_with_no_cache(monkeypatch):
    monkeypatch.setattr(prompt_cache, "_BYTES", 1)
    model, batch, calls = decoder("llama"), text(), []
    row_losses(model, batch)
    model.register_forward_pre_hook(lambda _, __, given: calls.append(given), with_kwargs=True)
    with listening(Listener()):
        row_losses(model, batch)
    assert [(len(given["input_ids"]), given["use_cache"]) for given in calls] == [(4, False)]


def packed():
    ids = text((6, 6))["input_ids"]
    return {"input_ids": ids, "labels": ids, "position_ids": torch.tensor([[0, 1, 2] * 2])}


def checkpointed():
    model = decoder("llama").train()
    model.gradient_checkpointing_enable()
    return model


@pytest.mark.parametrize(
    ("make_model", "make_batch", "offers"),
    [
        (lambda: decoder("llama").train(), text, True),
        (
            lambda: decoder("llama"),
            lambda: packed() | {"position_ids": torch.arange(6)[None]},
            True,
        ),
        (lambda: decoder("llama"), packed, False),
        (lambda: decoder("llama", attention_dropout=0.1).train(), text, False),
        (lambda: transformer("gpt2").train(), text, False),
        (checkpointed, text, False),
        (lambda: decoder("mamba"), text, False),
        (lambda: decoder("bloom"), text, False),
        (lambda: transformer("t5", "Seq2SeqLM"), text, False),
        (lambda: transformer("bert", "MaskedLM"), text, False),
    ],
)
def test_copies_are_offered_only_where_they_can_work(make_model, make_batch, offers):
    model, batch = make_model(), make_batch()
    torch.manual_seed(0)
    losses, copiers = offered(model, batch)
    assert bool(copiers) == offers
    torch.manual_seed(0)
    torch.testing.assert_close(losses.mean(), model(**batch, use_cache=False).loss)
