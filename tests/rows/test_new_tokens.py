"""The rows of new tokens, and what the optimizer says of the tensors that it moves."""

import logging

import pytest
import torch
from row_problems import WORDS, assert_same_move, cosine, move, rows_of, transformer, with_lora

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.optim.rows.probing.vocabulary import untrained_rows

NEW = [WORDS, WORDS + 1]
WRITERS = ["o_proj", "down_proj"]


def resized(**settings):
    """With three more tokens, of which the last never occurs."""
    model = transformer(**settings)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model.resize_token_embeddings(WORDS + 3)
    return model


def replies(seed=0):
    """The prompt's last word decides which new token begins the reply, and that the next word."""
    ids = torch.randint(10, WORDS, (8, 6), generator=torch.Generator().manual_seed(seed))
    kinds = torch.arange(8) % 2
    ids[:, 3:] = torch.stack([2 + kinds, WORDS + kinds, 4 + kinds], 1)
    return {"input_ids": ids, "labels": ids.where(torch.arange(6) > 3, -100)}


def tables(model):
    return [
        model.get_input_embeddings().weight.clone(),
        model.get_output_embeddings().weight.clone(),
    ]


def test_untrained_rows_are_near_zero_or_the_mean_or_each_other():
    table = torch.randn(300, 32, generator=torch.Generator().manual_seed(0)) + 1
    assert untrained_rows(table) == []
    table[7], table[9] = 0.01 * table[7], table.mean(0)
    table[20:23] = table[20] + 0.01 * table[20:23]
    assert untrained_rows(table) == untrained_rows(table.bfloat16()) == [7, 9, 20, 21, 22]


@pytest.mark.parametrize("adapter", [None, "indices", "modules"])
@pytest.mark.parametrize("is_tied", [False, True])
def test_the_right_new_token_is_learnt_and_no_other_row_moves(is_tied, adapter):
    model = resized(tie_word_embeddings=is_tied)
    if adapter == "indices":
        chosen = NEW if is_tied else {"embed_tokens": NEW, "lm_head": NEW}
        model = with_lora(model, target_modules=WRITERS, trainable_token_indices=chosen)
    elif adapter:
        model = with_lora(
            model, target_modules=WRITERS, modules_to_save=["embed_tokens", "lm_head"]
        )
    before, optimizer = tables(model), ZOPrecondOptimizer(model.parameters(), num_samples=0)
    for step in range(15):
        optimizer.step(lambda step=step: row_losses(model, replies(step)))
    ids = replies(99)["input_ids"]
    assert torch.equal(model(ids).logits[:, 3].argmax(1), ids[:, 4])
    for old, new in zip(before, tables(model), strict=True):
        assert (old != new).any(1).nonzero()[:, 0].tolist() == NEW


def test_both_tables_move_against_autograds_gradient():
    model, batch = resized(), replies()
    names = ["lm_head.weight", "model.embed_tokens.weight"]
    gradients = torch.autograd.grad(model(**batch).loss, [*map(model.get_parameter, names)])
    moves = move(model, lambda: row_losses(model, batch), preconditioner="none", directions=8)
    for token in NEW:
        assert cosine(moves[names[0]][token], -gradients[0][token]) > 0.999
        assert (
            cosine(moves[names[1]][token], -gradients[1][token]) > 0
        )  # D is no more than downhill.


def test_micro_batches_move_the_rows_alike():
    model, batch = resized(), replies()
    batch["labels"][:3, 4] = 7  # The first micro-batch has no new token to learn.

    def in_parts():
        parts = (rows_of(batch, rows) for rows in (slice(3), slice(3, None)))
        return torch.cat([row_losses(model, part) for part in parts])

    whole = move(model, lambda: row_losses(model, batch), 2, num_samples=0)
    assert_same_move(move(model, in_parts, 2, num_samples=0), whole)


def test_a_table_counts_as_trained_once_a_row_has_moved():
    model, plain = resized(), torch.randint(1, WORDS, (4, 6))
    optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=0)
    optimizer.step(lambda: row_losses(model, {"input_ids": plain, "labels": plain}))
    assert len(optimizer.trained_parameters()) == 4
    optimizer.step(lambda: row_losses(model, replies()))
    assert len(optimizer.trained_parameters()) == 6


@pytest.mark.parametrize("name", ["lm_head", "input_layernorm"])
def test_a_module_to_save_that_cannot_move_is_refused_by_name(name):
    model = with_lora(transformer(), target_modules=WRITERS, modules_to_save=[name])
    ids = torch.randint(1, WORDS, (4, 6))
    with pytest.raises(ValueError, match=f"{name}.modules_to_save.default.weight is marked"):
        move(model, lambda: row_losses(model, {"input_ids": ids, "labels": ids}))


@pytest.mark.parametrize(("guided", "way"), [(None, "copies of tokens"), (False, "the losses'")])
def test_the_optimizer_says_once_what_it_moves_and_how(guided, way, caplog):
    model, ids = transformer(), torch.randint(1, WORDS, (4, 6))
    with caplog.at_level(logging.INFO, "zo_precond"):
        batch = {"input_ids": ids, "labels": ids}
        moves = move(model, lambda: row_losses(model, batch), 2, guided=guided, num_samples=0)
    (said,) = caplog.messages
    count = sum(change.numel() for change in moves.values())
    assert f"4 tensors with {count:,} weights, {count / model.num_parameters():.0%} of" in said
    assert f"self_attn.o_proj.weight, mlp.down_proj.weight. They probe by {way}" in said
