"""New tokens' rows in the head and in the embedding. The head's have an exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import normalize

from zo_precond.optim.engine.hardware import without_autocast
from zo_precond.optim.engine.shards import whole
from zo_precond.optim.rows.probing.batch import Batch
from zo_precond.optim.rows.probing.passes import RowPasses

# What a token's logit gains in a step, in nats, where it is wanted and has no chance.
GAIN = 5.0
# An embedding moves by this share of a typical one's length.
SHARE = 0.1


class TokenMove(NamedTuple):
    parameter: int
    rows: list[int]
    changes: Tensor


def moves_of_tokens(
    rows: RowPasses,
    batch: Batch,
    deltas: Tensor,
    over_moments: Callable[[dict[int, Tensor]], tuple[dict[int, Tensor], Tensor]],
) -> list[TokenMove]:
    """Only for those that are labels in this batch, since the others' rows would sink for ever."""
    (x, errors, read), surveyed, moves = batch.new_tokens(), rows.memory, []
    counts = (errors < 0).sum(0)
    columns = {surveyed.new_tokens[column]: column for column in counts.nonzero()[:, 0].tolist()}
    # Under p, n places that are alike move each other's logits √n times as far as one does.
    errors = errors / counts.clamp(min=1).sqrt()
    for role, (index, own) in surveyed.tables.items():
        if not (tokens := [token for token in own if token in columns]):
            continue
        with without_autocast(x):
            if role == "head":
                p = over_moments({index: x})[0][index].to(errors)
                changes = -GAIN * errors[:, [columns[token] for token in tokens]].T @ p
            else:  # D shows the direction, at the places that read the token.
                sums = (read.new_tensor(tokens)[:, None] == read).to(deltas) @ deltas
                lengths = whole(rows.weight(index).parameter).norm(dim=1).to(deltas)
                changes = -SHARE * lengths.median() * normalize(sums, dim=1, eps=1e-30)
        moves.append(TokenMove(index, [own[token] for token in tokens], changes))
    surveyed.moved_tables = sorted({*surveyed.moved_tables, *(move.parameter for move in moves)})
    return moves
