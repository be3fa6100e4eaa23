"""Steps that hold several rows' keys and values, against twins that hold fewer."""

import inspect
import os

import pytest
import tiny_models
import torch
from row_problems import assert_same_move, move
from tiny_feeds import TASKS, feed_of
from transformers.integrations import sdpa_attention

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.losses.prompt_cache import PromptCache

MODELS = {
    "gpt2": {},
    "llama": {"model_type": "llama"},
    "window": {"model_type": "gemma2", "sliding_window": 6},
    "offset positions": {"model_type": "roberta", "is_decoder": True, "pad_token_id": 1},
    "no positions": {"model_type": "bloom"},
}


def moved(task, feed):
    """An adapter's two factors may both change sign, so for those it gives the new product."""
    model = task.loaded.model
    moves = move(model, feed.closure(0)[0], steps=2)
    for a in [name for name in moves if "lora_A" in name]:
        down, up = (model.get_parameter(n) + moves.pop(n) for n in (a, a.replace("_A", "_B")))
        moves[a] = up @ down
    return moves


@pytest.fixture
def task_on(make_task, tmp_path):
    def make(model, **settings):
        folder = tiny_models.causal(tmp_path, **MODELS[model])
        return make_task(folder, {"dtype": "float32", **settings}, kind="completion")

    return make


@pytest.fixture
def copied(monkeypatch):
    """The shape of each call of copies."""
    shapes, call = [], PromptCache.run
    monkeypatch.setattr(
        PromptCache, "run", lambda *given: shapes.append(given[1].shape) or call(*given)
    )
    return shapes


@pytest.mark.parametrize(
    ("model", "settings"),
    [("llama", {}), ("gpt2", {}), ("gpt2", {"adapter": "lora"}), ("window", {})],
)
def test_a_step_moves_alike_with_one_row_at_a_time(task_on, copied, model, settings):
    """The cache serves copies of tokens and spares no reading, so neither twin reads less.

    Its bytes are bounded in losses/test_token_copies.py.
    """
    task = task_on(model, **settings)
    expected = moved(task, feed_of(task))
    assert {rows for rows, _ in copied} == {4}
    copied.clear()
    assert_same_move(moved(task, feed_of(task, caches=False)), expected)
    assert {rows for rows, _ in copied} == {1}


def test_a_task_moves_the_weights_as_row_losses_does(task_on):
    task = task_on("llama")
    model, feed = task.loaded.model, feed_of(task)
    examples = feed.batches(0)[0].examples

    def padded(rows, value):
        return torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, value)

    ids = padded([e.prompt + e.continuations[0][:-1] for e in examples], -1)
    labels = padded([[-100] * (len(e.prompt) - 1) + e.continuations[0] for e in examples], -100)
    batch = {"input_ids": ids.clamp(min=0), "attention_mask": (ids >= 0).long()}
    batch |= {"labels": labels, "shift_labels": labels}
    assert_same_move(moved(task, feed), move(model, lambda: row_losses(model, batch), steps=2))


@pytest.mark.skipif(
    "FORCE_GQA" not in inspect.getsource(sdpa_attention), reason="transformers has no such switch"
)
def test_cached_keys_are_not_copied_for_each_head(task_on, copied, monkeypatch):
    task = task_on("llama")
    monkeypatch.setattr(sdpa_attention, "repeat_kv", lambda *_: pytest.fail("Keys were copied."))
    moved(task, feed_of(task))
    assert copied
    assert "TRANSFORMERS_SDPA_FORCE_GQA" not in os.environ


@pytest.mark.parametrize(
    ("model", "tries"), [("offset positions", 1), ("no positions", 0), ("gpt2", 0)]
)
def test_a_model_whose_copies_would_differ_learns_without_them(task_on, copied, model, tries):
    task = task_on(model)
    closure = feed_of(task).closure(0)[0]
    before, optimizer = closure().mean(), ZOPrecondOptimizer(task.loaded.model.parameters())
    task.loaded.model.train(model == "gpt2")  # With dropout.
    for _ in range(3):
        optimizer.step(closure)
    task.loaded.model.eval()
    assert closure().mean() < before
    assert len(copied) == tries


def test_copies_count_among_a_step_s_tokens(task_on, copied):
    task, calls = task_on("llama"), []
    feed = feed_of(task)
    closure, ids = feed.closure(0)[0], feed.batches(0)[0].inputs.inputs["input_ids"]
    optimizer = ZOPrecondOptimizer(task.loaded.model.parameters(), num_samples=0)
    optimizer.step(lambda: calls.append(1) or closure())
    assert copied == [(4, 1), (4, 3 * ids.shape[1])]  # The first call checks that they work.
    assert feed.tokens == (len(calls) + 3) * ids.numel() + 4


def test_an_encoder_s_and_a_decoder_s_tokens_both_count(make_task):
    feed = feed_of(make_task("t5", kind="completion"), lengths=(5, 3), by_row=False)
    inputs = feed.batches(0)[0].inputs.inputs
    feed.closure(0)[0]()
    assert feed.tokens == inputs["input_ids"].numel() + inputs["decoder_input_ids"].numel()


@pytest.mark.parametrize("kind", ["words", "completion"])
def test_padding_never_counts_though_the_model_is_given_no_mask(make_task, tmp_path, kind):
    task = make_task(
        tiny_models.causal(tmp_path, pad_token_id=0), {"dtype": "float32"}, **TASKS[kind]
    )
    given = []
    task.loaded.model.register_forward_pre_hook(lambda _, __, k: given.append(k), with_kwargs=True)
    expected = moved(task, feed_of(task, (20, 3, 9), micro_batch_size=1))
    assert_same_move(moved(task, feed_of(task, (20, 3, 9))), expected)
    assert all("input_ids" in keywords for keywords in given)
    # Only copies of tokens have a mask, which says what each may see.
    assert all(k["attention_mask"].dim() == 4 for k in given if "attention_mask" in k)
