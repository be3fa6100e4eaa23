"""What a usual step asks of a device and of memory, counted on the CPU."""

import gc
from collections import Counter

import pytest
import torch
from row_problems import assert_same_move, move, text, transformer, with_lora
from torch.utils._python_dispatch import TorchDispatchMode
from waiting import waits_in

from zo_precond import ZOPrecondOptimizer, row_losses
from zo_precond.finetune.models.adapting.writers import writer_names
from zo_precond.losses.prompt_cache import PromptCache

LONG = (30, 21, 26, 9)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.counts[func.__name__] += not (func.is_view or "_unsafe_view" in func.__name__)
        return func(*args, **(kwargs or {}))


def after_some_steps(model, closure):
    """An optimizer whose next three steps measure nothing."""
    optimizer = ZOPrecondOptimizer(model.parameters(), num_samples=0, directions=1)
    for _ in range(5):
        optimizer.step(closure)
    return optimizer


@pytest.mark.parametrize(
    ("dtype", "has_adapter", "most"),
    [(torch.float32, False, 2.5), (torch.bfloat16, False, 2.7), (torch.float32, True, 2.5)],
)
def test_a_usual_step_is_a_few_passes_worth_of_operations(dtype, has_adapter, most):
    model, batch = transformer(num_hidden_layers=32).to(dtype), text(LONG)
    if has_adapter:
        model = with_lora(model, target_modules=writer_names(model))
    optimizer = after_some_steps(model, closure := lambda: row_losses(model, batch))
    with Operations() as bare, torch.no_grad():
        model(batch["input_ids"], attention_mask=batch["attention_mask"], use_cache=False)
    with Operations() as step:
        optimizer.step(closure)
    assert step.counts.total() < most * bare.counts.total()
    solves = [n for name, n in step.counts.items() if "linalg" in name and "norm" not in name]
    assert 0 < sum(solves) <= 16
    # The labels' counts, the kept tokens' counts, the losses, and whether the move is finite.
    assert sum(waits_in(lambda: optimizer.step(closure)).values()) == 4


def test_copies_skip_the_untrained_blocks_whose_keys_are_not_kept(monkeypatch):
    model, batch = transformer(num_hidden_layers=8), text(LONG)
    optimizer = after_some_steps(model, closure := lambda: row_losses(model, batch))
    tokens, cached, run = Counter(), [], PromptCache.run

    def spy(cache, *given):
        cached.extend(layer.keys is not None for layer in cache._cache.layers)
        run(cache, *given)

    monkeypatch.setattr(PromptCache, "run", spy)
    for depth, block in enumerate(model.model.layers):
        block.mlp.register_forward_hook(lambda _, __, y, n=depth: tokens.update({n: y.shape[1]}))
    before = optimizer.forward_passes
    optimizer.step(closure)
    assert cached == [False] * 2 + [True] * 6
    assert list(tokens.values()) == [30] * 2 + [30 + 90] * 6
    for _ in range(2):
        optimizer.step(closure)
    # Each of these steps has a pass, and three copies a token through six blocks of the eight.
    assert abs(optimizer.forward_passes - before - 3 * (1 + 3 * 6 / 8)) < 1


def test_a_classifier_takes_one_pass_for_a_usual_step():
    model, batch = transformer("bert", "SequenceClassification"), text(labels="classes")
    moves = move(model, lambda: row_losses(model, batch), 4, num_samples=0)
    optimizer, counts = ZOPrecondOptimizer(model.parameters(), num_samples=0), []
    for _ in range(4):
        optimizer.step(lambda: row_losses(model, batch))
        counts.append(optimizer.forward_passes)
    assert counts[3] - counts[2] == 1
    assert len(moves) == 12


@pytest.mark.parametrize(
    ("kind", "head", "labels", "guided"),
    [
        ("llama", "CausalLM", "tokens", None),
        ("llama", "CausalLM", "tokens", True),
        ("llama", "CausalLM", "tokens", False),
        ("bert", "SequenceClassification", "classes", None),
    ],
)
def test_a_step_frees_its_tensors_as_it_returns(kind, head, labels, guided):
    model, batch = transformer(kind, head), text(labels=labels)
    optimizer = ZOPrecondOptimizer(model.parameters(), guided=guided)

    def tensors_after_a_step():
        optimizer.step(lambda: row_losses(model, batch))
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    tensors_after_a_step()
    gc.collect()
    gc.disable()
    try:
        assert len({tensors_after_a_step() for _ in range(3)}) == 1
    finally:
        gc.enable()


def test_a_compiled_model_runs_one_graph_in_each_clean_pass():
    model, batch, graphs, calls = transformer(num_hidden_layers=4), text(LONG), [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *given: calls.append(graph) or graph(*given)

    compiled, settings = torch.compile(model, backend=backend), {"num_samples": 0}
    expected = move(model, lambda: row_losses(model, batch), 4, **settings)
    assert_same_move(move(model, lambda: row_losses(compiled, batch), 4, **settings), expected)
    assert calls == 4 * graphs
    products = [
        node for graph in graphs for node in graph.graph.nodes if "linear" in str(node.target)
    ]
    assert len(products) == 4 * 7
