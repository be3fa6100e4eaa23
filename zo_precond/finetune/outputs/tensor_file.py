"""A safetensors file, written a piece at a time.

The library's own writer needs every tensor in host memory at once.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor

_PIECE = 1 << 22
# In the library's order, widest first, which keeps every tensor aligned.
_DTYPES = {
    torch.uint64: "U64",
    torch.int64: "I64",
    torch.float64: "F64",
    torch.float32: "F32",
    torch.uint32: "U32",
    torch.int32: "I32",
    torch.bfloat16: "BF16",
    torch.float16: "F16",
    torch.uint16: "U16",
    torch.int16: "I16",
    torch.int8: "I8",
    torch.uint8: "U8",
    torch.bool: "BOOL",
}


def in_file_order(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    ranks = {dtype: rank for rank, dtype in enumerate(_DTYPES)}
    return dict(sorted(tensors.items(), key=lambda item: (ranks[item[1].dtype], item[0])))


def save_file(
    tensors: Mapping[str, Tensor], path: Path, values: Iterable[Tensor] | None = None
) -> None:
    """`values`, if given, yields the tensors' contents `in_file_order`, each as it is needed."""
    tensors = in_file_order(tensors)
    with path.open("wb") as file:
        file.write(_header(tensors))
        for tensor in tensors.values() if values is None else values:
            for piece in _pieces(tensor.detach()):
                flat = piece.new_empty(piece.numel(), device="cpu")
                flat.view(piece.shape).copy_(piece)
                file.write(flat.view(torch.uint8).numpy().data)


def _header(tensors: Mapping[str, Tensor]) -> bytes:
    entries, end = {}, 0
    for name, tensor in tensors.items():
        start, end = end, end + tensor.numel() * tensor.itemsize
        entries[name] = {
            "dtype": _DTYPES[tensor.dtype],
            "shape": list(tensor.shape),
            "data_offsets": [start, end],
        }
    text = json.dumps(entries, separators=(",", ":"), ensure_ascii=False).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text


def _pieces(tensor: Tensor) -> Iterator[Tensor]:
    """Views that cover the tensor in row-major order, whatever its strides."""
    if tensor.numel() > _PIECE:
        rows = _PIECE // tensor[0].numel()
        for part in tensor.split(rows) if rows else tensor.unbind():
            yield from _pieces(part)
    elif tensor.numel():
        yield tensor
