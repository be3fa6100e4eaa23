"""One estimate of D = Σ_l σ_l·δ_l for each kept token, from a guess and from probes.

A probe adds α·σ_l·z to every layer l, and changes the output h. For the head's error e and a mean
Jacobian J from z to h, its surprise is s = (h′ − h)/α − J·z. A token with n probes has

    D = Jᵀe + Σ (e·s)·z / (n + 15)

Where only the losses' values are known, h is the loss, e is 1, and there is no J.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from zo_precond.optim.engine.hardware import without_autocast

# The guess counts for this many probes, and for more where their noise costs more.
PRIOR = 15
# J's, in steps.
MEMORY = 16
# J learns from no surprise that is longer than this many typical ones.
LONGEST_SURPRISE = 3.0


@dataclass
class Jacobian:
    """The running mean J, which every probe teaches, since h′ − h is a whole vector."""

    matrix: Tensor | None = None
    surprise: Tensor | None = None
    """The geometric mean of the lengths of the last step's surprises."""
    steps: int = 0

    def start(self, total: float, like: Tensor, width: int) -> None:
        """The stream alone carries each layer's σ_l·z to the head, so J starts as Σσ·I.

        h is as wide as `like`, which is several times z's `width` if there are several streams.
        """
        if self.matrix is None or self.surprise is None:
            identity = torch.eye(width, dtype=like.dtype, device=like.device)
            self.matrix = total * identity.repeat(like.shape[-1] // width, 1)
            self.surprise = like.new_full((), total * like.shape[-1] ** 0.5)
        self.matrix, self.surprise = self.matrix.to(like), self.surprise.to(like)

    def no_lesson(self) -> list[Tensor]:
        assert self.matrix is not None
        return [torch.zeros_like(self.matrix), self.matrix.new_zeros(()), self.matrix.new_zeros(())]

    def learn(self, products: Tensor, logs: Tensor, count: Tensor) -> None:
        """From a step's sums of s·zᵀ, of log ‖s‖ and of 1. The first is used up."""
        assert self.matrix is not None
        assert self.surprise is not None
        self.steps += 1
        remembered = count * min(self.steps, MEMORY) + len(products)
        self.matrix = products.div_(remembered).add_(self.matrix)
        self.surprise = (logs / count).exp().where(count > 0, self.surprise)


class Estimator:
    """Takes in a step's probes, a part of the batch at a time.

    Attributes:
        deltas: For each part, D [tokens, width].
        falls: How fast each token's loss is expected to fall along −D.
        lesson: What `Jacobian.learn` takes.
    """

    def __init__(self, jacobian: Jacobian | None, prior: float) -> None:
        self._jacobian, self._prior = jacobian, prior
        self.deltas: list[Tensor] = []
        self.falls: list[Tensor] = []
        self.lesson: list[Tensor] = []

    def add(
        self, errors: Tensor, owners: Tensor, kept: Tensor, probes: Iterable[tuple[Tensor, Tensor]]
    ) -> None:
        """Estimate D for some tokens.

        Args:
            errors: e, as [rows, slots, width].
            owners: [rows, probes]: the slot of each, or −1 for none.
            kept: The slots that hold a token, once flattened.
            probes: For each round, z and (h′ − h)/α, both [rows, probes, width].
        """
        slots = torch.arange(errors.shape[1], device=errors.device)
        belongs, is_probe = (owners[:, None] == slots[:, None]).to(errors), owners[..., None] >= 0
        matrix = self._jacobian.matrix if self._jacobian else None
        corrections = squares = counts = guess = errors.new_zeros(1, 1, 1)
        for z, surprises in probes:
            with without_autocast(errors):
                if matrix is not None:
                    surprises = surprises.sub_(z @ matrix.T).masked_fill_(~is_probe, 0)
                slopes = errors @ surprises.mT * belongs
                corrections = corrections + slopes @ z
                if matrix is not None:
                    self._note(surprises.flatten(0, 1), z.flatten(0, 1))
            squares, counts = squares + slopes.square().sum(2, True), counts + belongs.sum(2, True)
        with without_autocast(errors):
            guess = guess if matrix is None else errors @ matrix
        deltas = guess + corrections / (counts + self._prior)
        falls = guess.square().sum(2, True) + squares / (counts + self._prior)
        self.deltas.append(deltas.flatten(0, 1)[kept])
        self.falls.append(falls.flatten()[kept])

    def _note(self, surprises: Tensor, z: Tensor) -> None:
        assert self._jacobian is not None
        assert self._jacobian.surprise is not None
        lengths = surprises.norm(dim=1, keepdim=True)
        cut = (LONGEST_SURPRISE * self._jacobian.surprise / lengths).clamp(max=1).nan_to_num(1.0)
        products, logs, count = self.lesson or self._jacobian.no_lesson()
        products.addmm_(surprises.mul_(cut).T, z)
        logs, count = logs + lengths.where(lengths > 0, 1).log().sum(), count + (lengths > 0).sum()
        self.lesson = [products, logs, count]
