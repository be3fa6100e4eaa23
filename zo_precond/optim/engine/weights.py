"""Parameters as the engine sees them: local memory, and a place in the noise stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from zo_precond.noise import DTYPES, Noise, combine
from zo_precond.optim.engine.shards import is_sharded, local_part, take, take_from_whole

_STRIDED_PIECE = 1 << 18
_SAMPLE = 255


@dataclass(frozen=True, slots=True)
class Weight:
    """One parameter. `values` is this process's part, and `offset` its first stream position."""

    index: int
    parameter: Tensor
    values: Tensor
    offset: int

    @property
    def size(self) -> int:
        return self.parameter.numel()

    def sample(self, shift: int = 0) -> Tensor:
        """A few hundred evenly spread values."""
        count = self.values.numel()
        if count <= _SAMPLE:
            return self.values.flatten()
        return take(self.values, _places(count, shift, self.values.device))

    def sample_of_whole(self) -> Tensor:
        """The sample that the parameter would give if it were not sharded."""
        if not is_sharded(self.parameter):
            return self.sample()
        return take_from_whole(self.parameter, _places(self.size, 0, self.values.device))


def _places(count: int, shift: int, device: torch.device) -> Tensor:
    if count <= _SAMPLE:
        return torch.arange(count, device=device)
    return (torch.arange(_SAMPLE, device=device) * (count // _SAMPLE | 1) + shift) % count


def locate(parameters: Sequence[Tensor]) -> list[Weight]:
    """Number the elements of all `parameters` in order, frozen ones too."""
    weights, offset = [], 0
    for index, parameter in enumerate(parameters):
        values, start = local_part(parameter) if is_sharded(parameter) else (parameter.detach(), 0)
        weights.append(Weight(index, parameter, values, offset + start))
        offset += parameter.numel()
    return weights


def check_trainable(weight: Weight) -> None:
    """Refuse, by name, a parameter whose memory we cannot read and write."""
    values = weight.values
    if hasattr(weight.parameter, "ds_id"):
        cause = "is partitioned by DeepSpeed, which is not supported: use FSDP2"
    elif values.is_meta:
        cause = "is on the meta device. Offloaded weights are not supported: load them into memory"
    elif values.dtype not in DTYPES:
        cause = f"has dtype {values.dtype}: train float32, bfloat16, float16 or float64 weights"
    elif values.layout != torch.strided or type(values) is not Tensor:
        cause = "is sparse or quantised: freeze it, and train an adapter over it"
    elif values.untyped_storage().nbytes() < values.nbytes:
        cause = "has no memory of its own (it is expanded, freed, or sharded by FSDP1)"
    else:
        return
    raise ValueError(f"Parameter {weight.index}, of shape {tuple(values.shape)}, {cause}.")


def magnitudes(weights: Sequence[Weight]) -> list[float]:
    """Each tensor's typical size. A median takes no sum, so it has the same bits everywhere."""
    device = weights[0].values.device
    medians = torch.stack(
        [weight.sample_of_whole().float().abs().median().to(device) for weight in weights]
    ).nan_to_num(nan=0.0, posinf=0.0)
    return medians.tolist()


def add_noise(
    source: Tensor, out: Tensor, noise: Noise, offset: int, scales: Tensor | None = None
) -> None:
    """`combine` for any shape and layout. `scales`, if given, multiplies the noise by element."""
    if scales is not None:
        shift = torch.zeros_like(scales)
        add_noise(shift, shift, replace(noise, keep=1.0), offset)
        add_shift(source, out, shift * scales, noise, offset)
    elif source.is_contiguous() and out.is_contiguous():
        combine(source.view(1, -1), out.view(1, -1), noise, offset)
    else:
        width = source[0].numel()
        height = max(1, _STRIDED_PIECE // width)
        for top in range(0, len(source), height):
            piece = source[top : top + height].clone(memory_format=torch.contiguous_format)
            add_noise(piece, piece, noise, offset + top * width)
            out[top : top + height] = piece


def add_shift(source: Tensor, out: Tensor, shift: Tensor, noise: Noise, offset: int) -> None:
    """Add a flat vector in place of `noise`'s directions, keeping its decay and its rounding."""
    # MPS has no float64, so a tensor never changes its device and its type in one copy.
    total = source.to(shift.device).to(shift.dtype) * noise.keep + shift.view(source.shape)
    if out.element_size() > 2:
        out.copy_(total.to(out.dtype))
    else:
        rounding = Noise((), (), rounding_key=noise.rounding_key)
        add_noise(total.float().to(out.device), out, rounding, offset)
