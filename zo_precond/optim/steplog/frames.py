"""The step log's container: a signature, then records that each carry their own checksum."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

# Version 2 adds steps that probed rows.
VERSION = 2
_MAGIC = b"ZOSTEPS\0"
_START = len(_MAGIC) + 2
_HEAD = struct.Struct("<cI")
_CHECKSUM = struct.Struct("<I")


class StepLogError(ValueError):
    """A step log cannot be read, or does not belong to the model."""


@dataclass(frozen=True)
class Frame:
    kind: bytes
    payload: bytes
    end: int


@dataclass(frozen=True)
class Remainder:
    """Bytes after the last whole record. They are `torn` if they look like a write cut short."""

    size: int
    torn: bool


def signature(version: int = VERSION) -> bytes:
    return _MAGIC + struct.pack("<H", version)


def frame(kind: bytes, payload: bytes = b"") -> bytes:
    body = _HEAD.pack(kind, len(payload)) + payload
    return body + _CHECKSUM.pack(zlib.crc32(body))


def read_frames(path: Path) -> tuple[list[Frame], Remainder | None]:
    """The whole records of a file, up to the first that is not."""
    with path.open("rb") as file:
        data = file.read(_START)
        if len(data) < _START or not data.startswith(_MAGIC):
            raise StepLogError(f"{path} is not a step log.")
        if data not in map(signature, range(1, VERSION + 1)):
            raise StepLogError(
                f"{path} is a step log of version {int.from_bytes(data[-2:], 'little')}, and this "
                f"release reads up to version {VERSION}. Upgrade zo-precond."
            )
        data += file.read()

    frames: list[Frame] = []
    start = _START
    while start + _HEAD.size <= len(data):
        kind, length = _HEAD.unpack_from(data, start)
        body_end = start + _HEAD.size + length
        end = body_end + _CHECKSUM.size
        if data[body_end:end] != _CHECKSUM.pack(zlib.crc32(data[start:body_end])):
            # A power cut may leave a file at its full length, with zeros where the data belongs.
            return frames, Remainder(len(data) - start, torn=not any(data[end:]))
        frames.append(Frame(kind, data[start + _HEAD.size : body_end], end))
        start = end
    return frames, Remainder(len(data) - start, torn=True) if start < len(data) else None
