"""Which loss each token belongs to: padding, micro-batches, and closures of the user's own."""

import pytest
import torch
from row_problems import assert_same_move, cosine, move, row_network, rows_of, text, transformer
from torch import nn
from torch.nn.functional import cross_entropy

from zo_precond import ZOPrecondOptimizer, row_losses

pytestmark = pytest.mark.filterwarnings("error")
SHORT, LONG = (7, 4, 6, 3), (30, 21, 26, 9)


def logits(model, batch):
    return model(batch["input_ids"], attention_mask=batch["attention_mask"]).logits


def own_class_losses(model, batch):
    return cross_entropy(logits(model, batch), batch["labels"], reduction="none")


def own_token_losses(model, batch):
    return cross_entropy(logits(model, batch)[:, :-1].mT, batch["labels"][:, 1:], reduction="none")


def own_padded_losses(model, batch):
    targets = nn.functional.pad(batch["labels"], (-1, 1), value=-100)
    return cross_entropy(logits(model, batch).mT, targets, reduction="none")


def own_row_means(model, batch):
    return own_token_losses(model, batch).sum(1) / (batch["labels"] >= 0).sum(1)


@pytest.mark.parametrize(
    ("kind", "head", "labels", "lengths", "losses"),
    [
        ("llama", "CausalLM", "tokens", SHORT, row_losses),
        ("llama", "CausalLM", "tokens", LONG, row_losses),
        ("llama", "CausalLM", "last", SHORT, row_losses),
        ("llama", "CausalLM", "tokens", LONG, own_token_losses),
        ("llama", "CausalLM", "tokens", SHORT, own_row_means),
        ("llama", "SequenceClassification", "classes", SHORT, row_losses),
        ("opt", "CausalLM", "tokens", SHORT, row_losses),
        ("bert", "MaskedLM", "last", SHORT, row_losses),
        ("bert", "SequenceClassification", "classes", SHORT, row_losses),
        ("bert", "SequenceClassification", "classes", SHORT, own_class_losses),
        ("t5", "Seq2SeqLM", "tokens", SHORT, row_losses),
    ],
)
def test_padding_never_counts(kind, head, labels, lengths, losses):
    model = transformer(kind, head)

    def step(**padding):
        batch = text(lengths, labels, **padding)
        return move(model, lambda: losses(model, batch))

    expected = step()
    # A causal classifier finds its last token by the padding's id.
    pad = 0 if (kind, labels) == ("llama", "classes") else 9
    assert_same_move(step(extra=3, pad=pad), expected)
    if kind in ("llama", "opt"):  # The others number their positions from the left edge.
        assert_same_move(step(extra=2, pad=pad, side="left"), expected)


def test_padding_may_hold_nan():
    class Pooled(nn.Linear):
        def forward(self, x, attention_mask):
            return super().forward(x)

    model, x, mask = Pooled(5, 3), torch.randn(4, 7, 5), text()["attention_mask"] > 0

    def step(filling):
        padded = x.where(mask[..., None], filling)
        outputs = lambda: model(padded, attention_mask=mask).square().sum(2)  # noqa: E731
        return move(model, lambda: outputs().where(mask, 0).sum(1))

    assert_same_move(step(torch.nan), step(0.0))


@pytest.mark.parametrize("lengths", [SHORT, LONG], ids=["exact", "sketched"])
@pytest.mark.parametrize("losses", [own_token_losses, lambda *a: own_token_losses(*a).flatten()])
def test_a_loss_for_every_position_gives_the_step_of_row_losses_values(losses, lengths):
    model, batch = transformer(), text(lengths)
    expected = move(model, lambda: row_losses(model, batch), guided=False)
    # Only `row_losses` says in time which tokens' outputs give a layer its typical size.
    found = move(model, lambda: losses(model, batch))
    assert min(cosine(found[name], expected[name]) for name in expected) > 0.98
    optimizer = ZOPrecondOptimizer(model.parameters(), lr=0)
    assert optimizer.step(lambda: losses(model, batch)) == pytest.approx(model(**batch).loss.item())


@pytest.mark.parametrize("losses", [own_token_losses, own_padded_losses])
def test_a_loss_of_zero_counts_in_the_mean_and_the_others_are_learnt(losses):
    model, batch = transformer(), text((8,) * 4)
    batch["labels"][:, :3] = -100
    optimizer, before = ZOPrecondOptimizer(model.parameters()), losses(model, batch).mean().item()
    found = [optimizer.step(lambda: losses(model, batch)).item() for _ in range(20)]
    assert found[0] == pytest.approx(before)
    assert found[-1] < 0.8 * before


def assert_same_direction(found, expected):
    scale = expected["classifier.weight"].norm() / found["classifier.weight"].norm()
    assert_same_move({name: scale * change for name, change in found.items()}, expected)


def test_a_loss_for_every_row_gives_the_step_of_row_losses():
    model, batch = transformer("bert", "SequenceClassification"), text(labels="classes")
    # With no second pass to read x in, `row_losses` has it without the probes' trace.
    plain = {"preconditioner": "none", "alpha": 1e-3}
    guided = move(model, lambda: own_class_losses(model, batch), guided=True, **plain)
    # Only `row_losses` is known to be in nats, which the length goes by.
    expected = move(model, lambda: row_losses(model, batch), **plain)
    assert_same_direction(guided, expected)
    by_value = move(model, lambda: own_class_losses(model, batch))
    assert_same_direction(by_value, move(model, lambda: row_losses(model, batch), guided=False))
    assert_same_move(move(model, lambda: own_class_losses(model, batch)[:, None]), by_value)


@pytest.mark.parametrize(
    ("labels", "lengths", "losses"),
    [
        ("tokens", SHORT, row_losses),
        ("tokens", LONG, row_losses),
        ("last", SHORT, row_losses),
        ("tokens", LONG, own_token_losses),
        ("tokens", SHORT, own_row_means),
    ],
)
def test_micro_batches_give_the_step_of_the_whole_batch(labels, lengths, losses):
    model, batch = transformer(), text(lengths, labels)
    parts = [rows_of(batch, rows) for rows in (slice(1), slice(1, 3), slice(3, 4))]
    found = move(model, lambda: torch.cat([losses(model, part) for part in parts]))
    assert_same_move(found, move(model, lambda: losses(model, batch)))


@pytest.mark.parametrize("labels", ["tokens", "last"])
@pytest.mark.parametrize("apart", [False, True], ids=["in the batch", "as a micro-batch"])
def test_a_row_with_no_labelled_token_counts_for_nothing(labels, apart):
    model, batch = transformer(), text(labels=labels)
    batch["labels"][1] = -100
    others = rows_of(batch, [0, 2, 3])
    parts = [rows_of(batch, rows) for rows in ([[0], [1], [2, 3]] if apart else [[0, 1, 2, 3]])]
    found = move(model, lambda: torch.cat([row_losses(model, part) for part in parts]))
    assert_same_move(found, move(model, lambda: row_losses(model, others)))


def test_time_may_come_first():
    layer = nn.TransformerEncoderLayer(8, 2, 12, dropout=0.0)
    model, x = nn.ModuleDict({"layer": layer, "head": nn.Linear(8, 1)}), torch.randn(4, 7, 8)
    padding = text()["attention_mask"] == 0

    def step(batch_first):
        layer.self_attn.batch_first = batch_first
        turn = (lambda v: v) if batch_first else (lambda v: v.transpose(0, 1))
        encode = lambda: turn(layer(turn(x), src_key_padding_mask=padding))  # noqa: E731
        return move(model, lambda: (model["head"](encode()[:, 1]) - 1).square())

    assert_same_move(step(False), step(True))


def test_a_model_may_be_called_twice_on_each_row():
    model, _ = row_network()
    x = torch.randn(12, 8)
    views = x, x + 0.1 * torch.randn(12, 8)

    def closure():
        return sum(cross_entropy(model(v), x[:, :3].argmax(1), reduction="none") for v in views)

    optimizer = ZOPrecondOptimizer(model.parameters())
    losses = [optimizer.step(closure) for _ in range(30)]
    assert losses[-1] < 0.6 * losses[0]


def test_each_rows_error_will_do_for_a_loss():
    model, _ = row_network()
    x = torch.randn(64, 8)
    optimizer = ZOPrecondOptimizer(model.parameters())
    errors = [optimizer.step(lambda: model(x).argmax(1) != x[:, :3].argmax(1)) for _ in range(60)]
    assert errors[-1] < 0.5 * errors[0]
