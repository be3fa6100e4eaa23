"""Sampled replies, the loss that is made of them, and the search that one reply falls back on."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from datasets import Dataset
from plain_scoring import batch_of
from row_problems import move

from zo_precond import ZOPrecondOptimizer
from zo_precond.finetune.config.train import TrainConfig
from zo_precond.finetune.scoring.generation import SeededSampling
from zo_precond.finetune.scoring.replies.variety import count_repeats, variety_totals, with_variety
from zo_precond.finetune.training import sampling
from zo_precond.finetune.training.feed import Feed
from zo_precond.finetune.training.state import RunState
from zo_precond.finetune.training.validation.evaluation import _means
from zo_precond.optim.rows.probing.batch import Batch

PROMPTS = [{"prompt": text} for text in ("the film is very", "a plot", "so fun and", "not fine")]


@pytest.fixture
def writer(make_task, tmp_path):
    def make(model, **settings):
        (path := tmp_path / "r.py").write_text(
            "def score(completion_ids): return [sum(ids) % 11 for ids in completion_ids]"
        )
        settings |= {"reward": f"{path}:score", "max_new_tokens": 4, "chat_format": "none"}
        task = make_task(model, {"dtype": "float32"}, kind="reward", **settings)
        batch = batch_of(task, PROMPTS)
        batch.seeds = range(len(PROMPTS))
        return task, batch

    return make


@pytest.fixture
def feed_of(monkeypatch):
    monkeypatch.setattr(sampling, "ANCHORS", 4)

    def make(task, **train):
        config = SimpleNamespace(train=TrainConfig(batch_size=len(PROMPTS), **train))
        processes = SimpleNamespace(count=1, is_main=True, gather=lambda value: [value])
        job = SimpleNamespace(config=config, task=task, loaded=task.loaded, processes=processes)
        return Feed(job, task.encode(Dataset.from_list(PROMPTS), "training"), by_row=True)

    return make


def plain_losses(model, prompt, reply):
    logits = model(torch.tensor([prompt + reply])).logits[0, len(prompt) - 1 : -1]
    return torch.nn.functional.cross_entropy(logits, torch.tensor(reply), reduction="none")


def written_in_step(task, feed, monkeypatch):
    """The closure, and each prompt's tokens with those of its replies."""
    groups, sample = [], task.sample

    def watched(examples, *more):
        written = sample(examples, *more)
        groups.extend(
            (e.prompt, [[*g.ids, *g.end] for g in own])
            for e, own in zip(examples, written, strict=True)
        )
        return written

    monkeypatch.setattr(task, "sample", watched)
    return feed.closure(0)[0], groups


@pytest.mark.parametrize("name", ["gpt2", "llama"])
def test_the_loss_is_reinforce_with_a_hold_and_a_step_lowers_it(writer, feed_of, monkeypatch, name):
    task, _ = writer(name, beta=0.3)
    model, feed = task.loaded.model, feed_of(task, micro_batch_size=3)
    start = copy.deepcopy(model)
    with torch.no_grad():
        model.get_input_embeddings().weight.mul_(1.5)
    feed.sampler.memory = sampling.Memory(variance=1e-9)  # The model has moved, so it is held.
    closure, groups = written_in_step(task, feed, monkeypatch)
    rewards = torch.tensor([[sum(reply) % 11.0 for reply in replies] for _, replies in groups])
    advantages = rewards - rewards.mean(1, keepdim=True)
    advantages /= advantages.square().mean().sqrt()
    assert advantages.any(1).all()
    anchors = [(anchor.prompt, anchor.continuations[0]) for anchor in feed.sampler._anchors]

    def expected():
        total = sum(
            advantage * plain_losses(model, prompt, reply).sum()
            for (prompt, replies), own in zip(groups, advantages, strict=True)
            for reply, advantage in zip(replies, own, strict=True)
        )
        changes = [plain_losses(model, *one) - plain_losses(start, *one) for one in anchors]
        return total + 0.3 * 4 * torch.cat(changes).square().sum() / 2

    weights = list(model.parameters())
    slopes = [torch.autograd.grad(loss, weights) for loss in (closure().sum(), expected())]
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)
    before, optimizer = expected().item(), ZOPrecondOptimizer(weights, probing="rows")
    optimizer.step(closure)
    assert expected() < before
    assert len(groups) == len(PROMPTS)  # No pass has generated again.
    assert optimizer._stored().parts["rows"]["copies_work"]


def test_a_prompt_whose_replies_all_score_the_same_adds_nothing(writer, feed_of, monkeypatch):
    task, batch = writer("gpt2")
    feed, scores, flat = feed_of(task), task.scores, batch.examples[0].prompt

    def with_flat(name, written, examples):
        pairs = zip(scores(name, written, examples), examples, strict=True)
        return [0.1 if example.prompt == flat else score for score, example in pairs]

    monkeypatch.setattr(task, "scores", with_flat)
    batches = feed.sampler.draw(0, range(4), batch.examples)
    replies = [e for own in batches for e in own.examples if not e.values]
    assert {tuple(e.prompt) for e in replies} == {tuple(e.prompt) for e in batch.examples[1:]}
    # Nor does the hold pull a model that has moved, if no prompt has anything to teach.
    ZOPrecondOptimizer(task.loaded.model.parameters()).step(feed.closure(0)[0])
    monkeypatch.setattr(task, "scores", lambda name, written, examples: [0.1] * len(written))
    assert not move(task.loaded.model, feed.closure(1)[0], probing="rows")


@pytest.mark.parametrize("model", ["gpt2", "llama", "gemma2", "t5"])
def test_replies_that_share_a_call_and_a_prompt_are_those_written_alone(writer, model):
    task, batch = writer(model)
    seeds = [range(3 * row, 3 * row + 3) for row in range(len(PROMPTS))]
    together = task.sample(batch.examples, seeds, 1.0, None)
    assert all(len(set(group)) > 1 for group in together)
    for most_rows in (1, 2, 7):
        assert task.sample(batch.examples, seeds, 1.0, most_rows) == together


def test_sampling_follows_the_softmax():
    logits, rows = torch.tensor([1.0, 0.0, -1.0, 0.5]), 3000
    sampling = SeededSampling(2.0, range(rows), torch.device("cpu"))
    first, second = (sampling(None, logits.expand(rows, 4)).argmax(1) for _ in range(2))
    assert not first.equal(second)
    shares = first.bincount() / rows
    assert shares.tolist() == pytest.approx((logits / 2).softmax(0).tolist(), abs=0.03)


def test_the_drift_is_the_kl_divergence_from_the_start(writer):
    task, batch = writer("gpt2")
    task.config.max_new_tokens, model, asked = 1, task.loaded.model, batch.examples[0]

    def distribution():
        logits = model(torch.tensor([asked.prompt])).logits[0, -1]
        return torch.distributions.Categorical(logits=logits)

    with torch.no_grad():
        own, before = task.collate(task.own_replies([asked] * 2000, 0, 2000)), distribution()
        assert task.drift(own)["drift"] == pytest.approx((0, 2000), abs=1e-3)
        model.transformer.ln_f.weight.mul_(-8)
        exact = torch.distributions.kl_divergence(before, distribution()).item()
    assert exact > 0.2
    assert task.drift(own)["drift"][0] / 2000 == pytest.approx(exact, rel=0.15)


def test_variety_is_counted_over_all_batches():
    prompts = ["One", "Two", "Three", "Four", "Say: it is red"]
    replies = ["I hope. I hope. I", "so, I hope I do", " no", "no", "it is red"]
    parts = [
        variety_totals(prompts[own], replies[own]) for own in (slice(1), slice(1, 3), slice(3, 5))
    ]
    expected = {"repetitive": 1 / 5, "shared_phrase": 2 / 5, "distinct": 4 / 5}
    assert with_variety(_means(parts)) == expected
    assert (
        with_variety(_means([variety_totals(prompts[4:] * 3, replies[4:] * 3)]))["shared_phrase"]
        == 0
    )


def test_a_phrase_repeats_within_a_reply_or_across_prompts():
    groups = [
        ("One", ["we all say so", "we all say no", "ha ha ha ha ha"]),
        ("Two", ["then all say so", "it is red"]),
        ("Say: it is red", ["it is red"]),
    ]
    assert list(count_repeats(groups).values()) == [1, 0, 2, 1, 0, 0]


@pytest.mark.parametrize(("beta", "is_fined"), [(0.4, True), (0.0, False)])
def test_repeats_are_fined_only_while_variety_is_down(writer, feed_of, monkeypatch, beta, is_fined):
    task, batch = writer("gpt2", beta=beta)
    sampler, sample, loops = feed_of(task).sampler, task.sample, []
    loop = task.loaded.tokenizer(" good good good good", add_special_tokens=False).input_ids

    def with_loops(*arguments):
        return [
            [first._replace(ids=loop, end=()) if loops else first, *rest]
            for first, *rest in sample(*arguments)
        ]

    def advantages_of_loop(step):
        batches = sampler.draw(step, range(4), batch.examples)
        replies = [e.continuations[0] for own in batches for e in own.examples]
        terms = torch.cat([own.terms for own in batches]).split(list(map(len, replies)))
        return [own[0, 0] for reply, own in zip(replies, terms, strict=True) if reply == loop]

    monkeypatch.setattr(task, "sample", with_loops)
    monkeypatch.setattr(task, "scores", lambda name, written, examples: [1.0] * len(written))
    advantages_of_loop(0)
    assert sampler.memory.strictness == 1
    loops.append(True)
    found = advantages_of_loop(1)
    assert (len(found) == 4 and max(found) < 0) == is_fined
    loops.clear()
    sampler.memory = replace(sampler.memory, borne=1.0)  # A random model's greedy replies loop.
    for step in range(2, 9):
        advantages_of_loop(step)
    assert sampler.memory.strictness == 1


def test_the_highest_collapsed_model_is_remembered_until_it_is_beaten():
    state, seen = RunState(), []
    for step, (reward, share) in enumerate([(0, 0), (5, 0.9), (4, 0.9), (3, 0.1), (6, 0.1)]):
        state.step = step
        state.add_evaluation({"reward": reward, "repetitive": share}, "reward", True)
        seen.append((state.best_step, state.collapsed_step))
    assert seen == [(0, None), (0, 1), (0, 1), (3, 1), (4, None)]


@pytest.mark.parametrize("sign", ["repetitive", "shared_phrase"])
@pytest.mark.parametrize(
    ("start", "is_held", "best"), [(0.1, True, 1), (0.3, True, 2), (0.1, False, 2)]
)
def test_a_collapsed_model_is_not_the_best(sign, start, is_held, best):
    state = RunState()
    for step, share in enumerate([start, 0.3, 0.5]):
        state = replace(state, step=step)
        state.add_evaluation({"reward": step, sign: share}, "reward", is_held)
    assert (state.best_step, state.collapsed_step) == (best, 2 if best == 1 else None)


def test_generation_does_not_copy_a_frozen_head_for_each_row(writer):
    task, batch = writer("gpt2")
    task.loaded.model.bfloat16().requires_grad_(False)
    size = list(task.loaded.base.get_output_embeddings().weight.T.shape)
    with torch.profiler.profile(record_shapes=True) as profile:
        task.write(batch)
    assert not any([len(PROMPTS), *size] in event.input_shapes for event in profile.events())


def test_only_training_samples(writer):
    (task, batch), (greedy, _) = writer("gpt2", temperature=5), writer("gpt2")
    assert task.write(batch) == task.write(batch) != greedy.write(batch)
    batch.seeds = ()
    assert task.write(batch) == greedy.write(batch)


def test_a_generation_that_has_ended_adds_nothing_to_its_rows_input(writer, monkeypatch):
    task, batch = writer("llama")
    batch.seeds, written = (), [g.ids for g in task.write(batch)]
    task._generator._stops = task._generator._ends = [written[0][1]]
    lengths = [min(g.tokens + 1, 4) for g in task.write(batch)]
    assert min(lengths) < max(lengths)
    seen, body = [], Batch.body

    def spy(self, *arguments):
        part = body(self, *arguments)
        seen.append(part.inputs[min(part.inputs)].clone())
        return part

    layer, calls = task.loaded.base.model.layers[0].self_attn.o_proj, []
    with layer.register_forward_pre_hook(lambda _, inputs: calls.append(inputs[0][:, -1])):
        task.write(batch)
    monkeypatch.setattr(Batch, "body", spy)
    optimizer = ZOPrecondOptimizer(task.loaded.model.parameters(), probing="rows", discrete=True)
    optimizer.step(lambda: task.row_losses([batch]))
    for row, length in enumerate(lengths):
        torch.testing.assert_close(seen[0][row], torch.stack(calls)[:length, row].mean(0))
