"""Twenty steps beside their plain twin, which notices each mechanism that is switched off."""

import functools

import pytest
import torch
from row_problems import transformer
from small_problems import flat
from step_twin import Twin

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.optim.rows import (
    bands,
    estimate,
    length,
    move,
    preconditioner,
    step,
    tokens,
    visits,
)
from zo_precond.optim.rows.probing import survey

STEPS, WORDS, TOLERANCE = 20, 8, 1e-4


def llama():
    model = transformer(
        num_hidden_layers=4, vocab_size=WORDS, intermediate_size=48, pad_token_id=None
    ).double()
    for depth, block in enumerate(model.model.layers):  # The bands then differ in curvature.
        block.mlp.down_proj.weight.data *= 2.0**depth / 4
    return model


def batch_of(number):
    """Rows that count, with some chance in them. Some have more tokens than a step keeps."""
    generator = torch.Generator().manual_seed(number)
    ids = torch.arange(24) + torch.randint(WORDS, (6, 1), generator=generator)
    chance = torch.rand(6, 24, generator=generator) < 0.3 * (number % 3 == 1)
    ids = (ids + chance * torch.randint(WORDS, (6, 24), generator=generator)) % WORDS
    live = torch.arange(24) < torch.randint(9, 25, (6, 1), generator=generator)
    return {"input_ids": ids, "attention_mask": live.long(), "labels": ids.where(live, -100)}


@functools.cache
@torch.no_grad()
def twin_run():
    """The twin, and its model's weights before and after each step."""
    twin, steps = Twin(llama()), []
    for number in range(STEPS):
        if number == 18:  # Errors that grow between two measurements promise too much.
            twin.model.lm_head.weight *= 3
        before = flat(twin.model.parameters())
        for layer, change in zip(twin.layers, twin.step(batch_of(number)), strict=True):
            layer.weight += change
        steps.append((before, flat(twin.model.parameters())))
    return twin, steps


def gaps(**settings):
    """How far each step is from the twin's. It starts at the twin's weights, with its own state."""
    model = llama()
    optimizer = ZOPrecondOptimizer(model.parameters(), **settings)
    for number, (before, after) in enumerate(twin_run()[1]):
        torch.nn.utils.vector_to_parameters(before.clone(), model.parameters())
        optimizer.step(functools.partial(row_losses, model, batch_of(number)))
        yield float((flat(model.parameters()) - after).norm() / (after - before).norm())


def test_each_step_is_its_twins():
    assert max(gaps()) < TOLERANCE
    twin, _ = twin_run()
    assert set(twin.bounds) == {"newton", "promise", "harm"}
    assert twin.sigma.max() > 1.5 * twin.sigma.min()


@pytest.mark.parametrize(
    "settings", [{"num_samples": 0}, {"alpha": 0.1}, {"directions": 2}], ids=str
)
def test_the_twin_notices_a_setting(settings):
    assert any(gap > TOLERANCE for gap in gaps(**settings))


SWITCHES = {
    "the lowest quarter": (survey, "above_lowest_quarter", lambda called: called),
    "keeping tokens": (tokens, "KEPT", 99),
    "the probes": (visits, "PRIOR", 1e9),
    "the cost of noise": (move.Usual, "cost_of_noise", 1.0),
    "its slow rise": (move, "RISE", 1e9),
    "J's learning": (estimate.Jacobian, "learn", lambda *_: None),
    "J's forgetting": (estimate, "MEMORY", 99),
    "cutting surprises": (estimate, "LONGEST_SURPRISE", 1e9),
    "the median": (bands, "MEDIAN_OF", 1),
    "shrinking": (bands, "shrunk", lambda found, _: found.diagonal.relu()),
    "the bands' floor": (bands, "FLOOR", 1e-3),
    "longer queries": (visits, "QUERY_SIZE", 1.0),
    "the strongest inputs": (step, "DAMPING", torch.inf),
    "narrow layers": (preconditioner, "NARROW", 99),
    "the promise": (length.Length, "_size", lambda *_: 1e9),
    "twice Newton's": (length, "SHARE", 1.0),
    "the harm": (length, "HARM", 1e9),
    "smoothing": (length, "SMOOTHING", 0.0),
    "trying again": (length, "FIRST_TRIES", 1),
    "the decay": (length, "HALVING", 1e9),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_the_twin_notices_a_mechanism_that_is_off(name, monkeypatch):
    monkeypatch.setattr(*SWITCHES[name])
    assert any(gap > TOLERANCE for gap in gaps())
