"""Steps that read their prompts once, against twins that read them in every pass."""

import inspect
import os

import pytest
import tiny_models
import torch
from row_problems import assert_same_move, move
from tiny_feeds import TASKS, feed_of
from transformers.integrations import sdpa_attention

from zo_precond import ZOPrecondOptimizer

MODELS = {
    "gpt2": {},
    "llama": {"model_type": "llama"},
    "window": {"model_type": "gemma2", "sliding_window": 6},
    "offset positions": {"model_type": "roberta", "is_decoder": True, "pad_token_id": 1},
    "no positions": {"model_type": "bloom"},
}


def moved(task, feed):
    # With N given, the steps make curvature queries.
    return move(task.loaded.model, feed.closure(0)[0], steps=2, num_samples=8)


@pytest.fixture
def task_on(make_task, tmp_path):
    def make(model, kind, **settings):
        folder = tiny_models.causal(tmp_path, **MODELS[model])
        task = make_task(folder, {"dtype": "float32", **settings}, **TASKS[kind])
        return task

    return make


@pytest.mark.parametrize(
    ("model", "kind", "settings"),
    [
        *(("llama", kind, {}) for kind in TASKS),
        ("gpt2", "completion", {}),
        ("gpt2", "words", {"adapter": "lora"}),
        ("window", "choices", {}),
    ],
)
def test_a_cached_step_moves_as_its_twin_and_reads_less(task_on, model, kind, settings):
    task = task_on(model, kind, **settings)
    plain, cached = feed_of(task, caches=False), feed_of(task, micro_batch_size=2)
    assert_same_move(moved(task, cached), moved(task, plain))
    assert cached.tokens < 0.5 * plain.tokens
    assert cached.cache_bytes > plain.cache_bytes == 0


@pytest.mark.skipif(
    "FORCE_GQA" not in inspect.getsource(sdpa_attention), reason="transformers has no such switch"
)
def test_cached_keys_are_not_copied_for_each_head(task_on, monkeypatch):
    task = task_on("llama", "words")
    expected = moved(task, feed_of(task, caches=False))
    monkeypatch.setattr(sdpa_attention, "repeat_kv", lambda *_: pytest.fail("Keys were copied."))
    cached = feed_of(task)
    assert_same_move(moved(task, cached), expected)
    assert cached.cache_bytes
    assert "TRANSFORMERS_SDPA_FORCE_GQA" not in os.environ


@pytest.mark.parametrize("model", ["offset positions", "no positions", "gpt2"])
def test_a_model_that_a_cache_would_change_takes_the_plain_path(task_on, model):
    task = task_on(model, "words")
    task.loaded.model.train(model == "gpt2")  # With dropout.
    moves, feeds = [], [feed_of(task), feed_of(task, caches=False)]
    for feed in feeds:
        torch.manual_seed(0)
        moves.append(moved(task, feed))
    assert_same_move(*moves, tolerance=0)
    assert feeds[0].cache_bytes == 0


def test_short_rows_are_read_and_probed_whole(task_on):
    task = task_on("llama", "words")
    feed = feed_of(task, lengths=(30, 9, 20))
    batches = feed.batches(0)
    expected = move(task.loaded.model, lambda: task.row_losses(batches), steps=2, num_samples=8)
    assert task.tail is None
    assert_same_move(moved(task, feed), expected, tolerance=0)
    assert feed.cache_bytes == 0


def test_tokens_and_bytes_are_counted(task_on):
    task = task_on("llama", "words")
    feed = feed_of(task)
    optimizer = ZOPrecondOptimizer(task.loaded.model.parameters(), directions=8)
    closure, length = feed.closure(0)[0], max(feed.batches(0)[0].inputs.lengths)
    optimizer.step(closure)
    tokens, passes = feed.tokens, optimizer.forward_passes
    optimizer.step(closure)
    cached, passes = length - task.tail, optimizer.forward_passes - passes
    assert feed.tokens - tokens == 4 * (cached + passes * task.tail)
    # Two layers have keys and values, in one head of 16 numbers in float32.
    assert feed.cache_bytes == 4 * cached * 2 * 2 * 16 * 4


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
    task.loaded.model.register_forward_pre_hook(lambda _, __, k: given.extend(k), with_kwargs=True)
    expected = moved(task, feed_of(task, (20, 3, 9), micro_batch_size=1))
    assert_same_move(moved(task, feed_of(task, (20, 3, 9))), expected)
    assert "input_ids" in given
    assert "attention_mask" not in given
