"""Small models for the optimizers' tests."""

import torch
from torch import nn

from zo_precond.noise import Noise, derive_key, reference


def network(dtype=torch.float32, *middle):
    """A classifier, and a closure on one fixed batch."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 40), *middle, nn.Tanh(), nn.Linear(40, 3)).to(dtype)
        inputs = torch.randn(24, 8).to(dtype)
    labels = inputs[:, :3].argmax(1)
    return model, lambda: nn.functional.cross_entropy(model(inputs).float(), labels)


def narrow_rows():
    """A regression with 17 weights and a loss for each row. Its data needs no random stream."""
    model = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    inputs = torch.arange(40.0, dtype=torch.float64).sin().view(20, 2)
    return model, lambda: (model(inputs)[:, 0] - inputs.prod(1)).square()


def narrow_network():
    model, losses = narrow_rows()
    return model, lambda: losses().mean()


def bits(model):
    """The bytes of every parameter and buffer."""
    tensors = model.state_dict().values()
    return [tensor.contiguous().flatten().view(torch.uint8).tolist() for tensor in tensors]


def flat(parameters):
    return torch.cat([parameter.detach().double().flatten() for parameter in parameters])


def train(optimizer, closure, steps):
    return [optimizer.step(closure).item() for _ in range(steps)]


def recording(closure):
    """The closure, and the list that its values go to."""
    values = []

    def recorded():
        loss = closure()
        values.append(float(loss))
        return loss

    return recorded, values


def plain_direction(size, step, number, distribution="sign"):
    z = torch.zeros(1, size, dtype=torch.float64)
    reference.combine(z, z, Noise((derive_key(0, step, 0, number),), (1.0,), distribution), 0)
    return z[0]
