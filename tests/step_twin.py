"""The step on rows in plain torch, for a Llama. It shares nothing with the package but the noise.

It has no cache, no copies and no stacks of layers: a probe is a whole pass of its row.
"""

import copy
import math

import torch
from torch.nn.functional import cross_entropy, normalize

from zo_precond.noise import derive_key
from zo_precond.noise.reference import gaussians, signs, uniforms

ALPHA = 0.05
DIRECTION, CURVATURE, TOKENS, FACTORS = 0, 3, 4, 5


class Twin:
    """`bounds` has the name of the least length in each step."""

    def __init__(self, model):
        self.model, self.t, self.bounds = copy.deepcopy(model), 0, []
        blocks = self.model.model.layers
        trained = blocks[len(blocks) // 4 :]
        self.layers = [
            x for block in trained for x in (block.self_attn.o_proj, block.mlp.down_proj)
        ]
        self.band = [2 * (4 * (n // 2) // len(trained)) + n % 2 for n in range(len(self.layers))]
        self.moments = [(0.0, torch.zeros(32, x.in_features).double()) for x in self.layers]
        self.newton = self.truth = self.harmless = self.usual_loss = 0.0

    def run(self, ids, change=lambda n, x: 0.0):
        """The last block's output, and each layer's input and output. `change` adds to those."""
        seen, last = [], []

        def at_layer(layer, given, y):
            seen.append((given[0], y))
            return y + change(self.layers.index(layer), given[0])

        hooks = [layer.register_forward_hook(at_layer) for layer in self.layers]
        hooks.append(self.model.model.norm.register_forward_pre_hook(lambda _, h: last.append(*h)))
        self.model.model(ids)
        for hook in hooks:
            hook.remove()
        return last[0], seen

    def logits(self, h):
        return self.model.lm_head(self.model.model.norm(h))

    def losses(self, h):
        return cross_entropy(self.logits(h).mT, self.labels, reduction="none")[self.labels >= 0]

    def key(self, purpose, *path):
        return derive_key(0, self.t, purpose, *path)

    @torch.no_grad()
    def step(self, batch):
        """What it adds to each layer's weight. The padding is on the right."""
        self.ids, self.labels = batch["input_ids"], batch["labels"].roll(-1, 1)
        self.labels[:, -1] = -100
        self.h, seen = self.run(self.ids)
        with torch.enable_grad():
            h = self.h.clone().requires_grad_()
            (errors,) = torch.autograd.grad(self.losses(h).sum(), h)
        noise_cost = max(1.0, self.usual_loss)
        tokens, lines = self.plan(errors, batch["attention_mask"].sum(1).tolist(), noise_cost)
        if not self.t:
            sizes = [y[self.labels >= 0].abs().log().mean().exp() for _, y in seen]
            self.sigma = torch.stack(sizes).mean().repeat(len(sizes))
            for number in range(2):
                self.weigh_bands(tokens, lines, number)
            self.J = self.sigma.sum() * torch.eye(h.shape[2]).double()
            self.surprise = self.sigma.sum() * h.shape[2] ** 0.5
        deltas, fall, inputs = self.estimate(tokens, lines, errors, 15 * noise_cost)
        directions = [self.precondition(n, x) for n, x in enumerate(inputs)]
        length = self.length(deltas, directions, fall, torch.tensor([t[0] for t in tokens]))
        loss = float(self.losses(self.h).mean())
        self.usual_loss = min(0.6 * self.usual_loss + 0.4 * loss, self.usual_loss + 0.25)
        length, self.t = length / (1 + self.t / 20), self.t + 1
        return [-length * s * deltas.T @ p for s, p in zip(self.sigma, directions, strict=True)]

    def plan(self, errors, lengths, noise_cost):
        """Each kept token's row, position, weight and probes; and each probe's line of noise."""
        tokens, lines = [], []
        for row, length in enumerate(lengths):
            at = (self.labels[row] >= 0).nonzero()[:, 0]
            sizes = errors[row, at].norm(dim=1)
            luck = uniforms(self.key(TOKENS), torch.arange(len(at)) + 1 + (len(at) << 24))
            priorities, order = (sizes / luck).sort(descending=True)
            at, sizes = at[order[:16]], sizes[order[:16]]
            weights = ((priorities[16] if len(order) > 16 else 0) / sizes).clamp(min=1)
            count = max(min(length, 16), round(3 * length / noise_cost))
            shares = (sizes * weights).cumsum(0) / (sizes * weights).sum()
            probes = 1 + ((count - len(at)) * shares + 0.47).long().diff(prepend=at.new_zeros(1))
            tokens += zip([row] * len(at), at.tolist(), weights, probes.tolist(), strict=True)
            ids = enumerate(self.ids[row, :length].tolist(), start=1)
            name = sum((token + 1) * (n * 2_654_435_761 % 1_000_003) for n, token in ids) % 2**31
            lines += range(256 * name, 256 * name + count)
        return tokens, torch.tensor(lines)

    def probe(self, tokens, noise):
        """For each probe: h, h′ and each layer's x. `noise(n)` is added to layer n at its token."""
        rows, at = torch.tensor([t[:2] for t in tokens for _ in range(t[3])]).T
        there = (torch.arange(self.ids.shape[1]) == at[:, None])[..., None]
        h, seen = self.run(self.ids[rows], lambda n, _: there * noise(n)[:, None])
        return self.h[rows, at], h[there[..., 0]], [x[there[..., 0]] for x, _ in seen]

    def query(self, tokens, lines, key):
        z, u = (
            signs(key, lines, len(self.h.mT[0]), torch.float64),
            gaussians(derive_key(key, 1), lines, 8),
        )

        def side(size):
            h, moved, _ = self.probe(
                tokens, lambda n: size * self.sigma[n] * u[:, self.band[n], None] * z
            )
            odds = self.logits(h).softmax(1)
            return cross_entropy(self.logits(moved), odds, reduction="none")

        return u.double(), side(4 * ALPHA) + side(-4 * ALPHA) - 2 * side(0.0)

    def weigh_bands(self, tokens, lines, number):
        rounds = [self.query(tokens, lines, self.key(CURVATURE, number, n)) for n in range(2)]
        u, forms = (torch.stack(parts, 1).flatten(0, 1) for parts in zip(*rounds, strict=True))
        used, runs, variances = sorted(set(self.band)), [], []
        for part in range(5):
            q = forms[part::5, None]
            terms = (q - q.mean()) * (u[part::5, used] ** 2 - 1) / (2 * (len(q) - 1))
            runs.append(terms.sum(0))
            variances.append(terms.var(0) * len(q))
        found, mean = torch.stack(runs).median(0).values, forms.mean() / len(used)
        noise = torch.stack(variances).mean() / 5 * math.pi / 2
        spread = (found.var(correction=0) - noise).clamp(0, mean**2)
        diagonal = (mean + spread / (spread + noise) * (found - found.mean())).relu()
        factors = (diagonal + 0.1 * diagonal.mean()).rsqrt()
        factors *= (diagonal.sum() / (factors**2 @ diagonal)).sqrt()
        self.sigma = self.sigma * factors[[used.index(band) for band in self.band]]

    def estimate(self, tokens, lines, errors, prior):
        z = signs(self.key(DIRECTION, 0), lines, errors.shape[2], torch.float64)
        h, moved, seen = self.probe(tokens, lambda n: ALPHA * self.sigma[n] * z)
        surprises = (moved - h) / ALPHA - z @ self.J.T
        deltas, fall, firsts, first = [], 0.0, [], 0
        for row, at, weight, count in tokens:
            own, error = slice(first, first + count), errors[row, at]
            guess, slopes = self.J.T @ error, surprises[own] @ error
            deltas.append(weight * (guess + slopes @ z[own] / (count + prior)))
            fall += weight * (guess @ guess + slopes @ slopes / (count + prior))
            firsts, first = [*firsts, first], own.stop
        lengths = surprises.norm(dim=1, keepdim=True)
        cut = surprises * (3 * self.surprise / lengths).clamp(max=1)
        self.J = self.J + cut.T @ z / (len(z) * min(self.t + 1, 16) + len(self.J))
        self.surprise = lengths.log().mean().exp()
        return torch.stack(deltas), fall, [x[firsts] for x in seen]

    def precondition(self, n, x):
        (squares, strongest), share = self.moments[n], 1 / (self.t + 1)
        squares = (1 - share) * squares + share * x.square().mean(0)
        diagonal = squares + squares.mean()
        rows = torch.cat([(1 - share) ** 0.5 * strongest, (share / len(x)) ** 0.5 * x])
        noise = gaussians(self.key(FACTORS), torch.arange(32), len(rows))
        mixing = normalize(strongest / diagonal @ rows.T) + noise * (1e-3 / len(rows)) ** 0.5
        mixing = normalize(mixing)
        strongest = (
            torch.linalg.cholesky(mixing @ mixing.T + 1e-4 * torch.eye(32)).inverse()
            @ mixing
            @ rows
        )
        self.moments[n] = squares, strongest
        floor = min(20, len(squares) / 16) * (squares / diagonal).mean()
        p = x @ (floor * diagonal.diag() + strongest.T @ strongest).inverse()
        return p / (x @ p.T).norm(dim=1).median()

    def length(self, deltas, directions, fall, rows):
        clean = self.losses(self.h)
        loss, expected = clean.mean(), fall / len(clean)

        def change(length, deltas=deltas):
            def moved(n, x):
                return -length * self.sigma[n] * x @ directions[n].T @ deltas

            return self.losses(self.run(self.ids, moved)[0]) - clean

        def smoothed(before, found):
            return before**0.6 * found**0.4 if self.t else found

        if self.t in (0, 1, 2, 4, 8, 16):
            self.newton = self.newton or loss / expected
            for _ in range(1 if self.t else 3):
                distance, ahead, behind = self.newton, change(self.newton), change(-self.newton)
                gain = (behind - ahead).mean() / 2
                curvature = max((ahead + behind).abs().mean(), gain**2 / loss)
                found = distance * (gain / curvature).clamp(0.1, 10)
                self.newton = smoothed(distance, found) if gain > 0 else distance / 2
                self.truth = smoothed(self.truth, gain.abs() / distance / expected)
            longest = 2 * min(self.newton, loss / (self.truth * expected))
            distance = min(longest, self.harmless or longest / 2)
            is_odd = (self.labels >= 0).nonzero()[:, 0] % 2 == 1
            rise = change(distance, deltas * (rows % 2 == 0)[:, None])[is_odd].relu().mean()
            self.harmless = smoothed(self.harmless, distance * (0.07 / rise).clamp(0.1, 4))
        lengths = {"newton": 2 * self.newton, "harm": self.harmless}
        lengths["promise"] = 2 * loss / (self.truth * expected)
        self.bounds.append(min(lengths, key=lengths.get))
        return min(lengths.values())
