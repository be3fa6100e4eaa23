"""Writing the file, a few rows of one tensor at a time."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Type
from gguf import LlamaFileType
from torch import Tensor

from zo_precond.finetune.outputs.progress import make_bar
from zo_precond.settings.errors import UserError

Tensors = Iterator[tuple[str, Tensor]]

_TYPES = {
    16: (Type.F16, LlamaFileType.MOSTLY_F16),
    8: (Type.Q8_0, LlamaFileType.MOSTLY_Q8_0),
}
_CHUNK_ELEMENTS = 1 << 19


def write_file(path: Path, writer: Any, tensors: Callable[[], Tensors], bits: int) -> None:
    whole = path.with_name(f"{path.name}.f16")
    whole.unlink(missing_ok=True)  # A killed export may have left it.
    if bits in _TYPES:
        _write(path, writer, tensors, bits)
        return
    # The gguf package cannot make K-quants, which are far better than its own types of 4 bits.
    command = ["llama-quantize", str(whole.absolute()), str(path.absolute()), "Q4_K_M"]
    try:
        _write(whole, writer, tensors, 16)
        done = subprocess.run(command, capture_output=True)
    finally:
        whole.unlink(missing_ok=True)
    if done.returncode:
        said = " ".join(done.stderr.decode(errors="replace").split())[-300:]
        raise UserError(f"llama-quantize failed, so nothing was written. It ended with: {said}")


def _write(path: Path, writer: Any, tensors: Callable[[], Tensors], bits: int) -> None:
    """The file lists its tensors before it holds them, so `tensors` is gone through twice."""
    writer.add_file_type(_TYPES[bits][1])
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    total = 0
    for name, tensor in tensors():
        stored = _Stored(name, tensor, bits)
        writer.add_tensor_info(name, tensor.shape, np.float32, stored.nbytes, stored.type)
        total += stored.nbytes
    with closing(writer), make_bar("Writing", "B", total=total, unit_scale=True) as bar:
        writer.write_header_to_file(path)
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        for name, tensor in tensors():
            writer.write_tensor_data(stored := _Stored(name, tensor, bits))
            bar.update(stored.nbytes)


class _Stored:
    """What gguf's writer asks of an array, without a converted copy of the whole."""

    def __init__(self, name: str, tensor: Tensor, bits: int) -> None:
        self._name, self._rows = name, tensor.reshape(-1, tensor.shape[-1])
        self.type = _type_of(name, tensor, bits)
        self.nbytes = int(np.prod(gguf.quant_shape_to_byte_shape(tensor.shape, self.type)))

    def tofile(self, file: IO[bytes]) -> None:
        for rows in self._rows.split(max(1, _CHUNK_ELEMENTS // self._rows.shape[1])):
            values = rows.float().numpy()
            if not np.abs(values).max() <= np.finfo("f4" if self.type == Type.F32 else "f2").max:
                raise UserError(
                    f"The tensor {self._name} has weights that are not finite in 16 bits. If the "
                    "run diverged, train it again with a smaller optimizer.lr."
                )
            file.write(gguf.quantize(values, self.type).tobytes())


def _type_of(name: str, tensor: Tensor, bits: int) -> Type:
    # llama.cpp has kernels for these in float32 only.
    if tensor.dim() == 1 or "conv1d" in name:
        return Type.F32
    wanted = _TYPES[bits][0]
    return Type.F16 if tensor.shape[-1] % gguf.GGML_QUANT_SIZES[wanted][0] else wanted
