"""What a step log's records mean. A step stores only what differs from the step before."""

import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from zo_precond.noise import STREAM_VERSION
from zo_precond.optim.engine.update import StepSettings, Update
from zo_precond.optim.steplog.frames import (
    Frame,
    Remainder,
    StepLogError,
    frame,
    read_frames,
    signature,
)

_HEADER, _SETTINGS, _RATES, _DECAYS = b"H", b"G", b"R", b"D"
_SCALES, _ELEMENT_SCALES, _UPDATE, _SKIP, _SEAL = b"S", b"E", b"U", b"N", b"W"
_ROW_STEP = b"X"
_SCALE = struct.Struct("<Id")
_COUNT = struct.Struct("<Q")
_INDEX = struct.Struct("<I")


@dataclass
class Contents:
    """A step log, decoded. A skipped step is None."""

    header: dict[str, Any]
    steps: list[Update | None] = field(default_factory=list)
    seals: dict[int, str] = field(default_factory=dict)
    """The hash of the trained weights after so many steps, where it was recorded."""
    ends: list[int] = field(default_factory=list)
    """How long the file was after 0, 1, 2... steps."""
    result_step: int = 0
    """The step that the last record speaks of: what the run kept as its result."""
    row_rates: dict[int, tuple[float, ...]] = field(default_factory=dict)
    """The learning rates of each step that probed rows. Its entry in `steps` is None."""
    remainder: Remainder | None = None

    @property
    def probes_rows(self) -> bool:
        return self.header.get("probing") == "rows"


def encode_header(header: dict[str, Any]) -> bytes:
    return signature() + frame(_HEADER, _json({"stream_version": STREAM_VERSION, **header}))


def encode_seal(step: int, digest: str) -> bytes:
    return frame(_SEAL, _COUNT.pack(step) + bytes.fromhex(digest))


def encode_row_step(step: StepSettings) -> bytes:
    return frame(_ROW_STEP, _pack("d", step.rates))


def encode_step(update: Update | None, previous: Update | None) -> bytes:
    """The records of one step. `previous` is the last update that was not skipped."""
    if update is None:
        return frame(_SKIP)
    if previous is not None and _settings(previous) != _settings(update):
        previous = None
    records = [frame(_SETTINGS, _json(_settings(update)))] if previous is None else []
    if previous is None or previous.rates != update.rates:
        records.append(frame(_RATES, _pack("d", update.rates)))
    if previous is None or previous.decays != update.decays:
        records.append(frame(_DECAYS, _pack("d", update.decays)))

    changed = []
    for index, scale in enumerate(update.scales):
        if previous is not None and previous.scales[index] == scale:
            continue
        if isinstance(scale, tuple):
            records.append(frame(_ELEMENT_SCALES, _INDEX.pack(index) + _pack("d", scale)))
        else:
            changed.append(_SCALE.pack(index, scale))
    if changed:
        records.append(frame(_SCALES, b"".join(changed)))
    records.append(frame(_UPDATE, _COUNT.pack(update.step) + _pack("f", update.coefficients)))
    return b"".join(records)


def read_log(path: Path) -> Contents:
    frames, remainder = read_frames(path)
    if not frames or frames[0].kind != _HEADER:
        raise StepLogError(f"The header of the step log {path} is damaged. Use another copy.")
    try:
        contents = _decode(frames)
        stream = contents.header["stream_version"]
    except (ValueError, KeyError, IndexError, TypeError, struct.error) as error:
        raise StepLogError(f"The step log {path} is malformed ({error!r}).") from error
    if stream != STREAM_VERSION:
        raise StepLogError(
            f"{path} needs version {stream} of the noise stream, and this release has version "
            f"{STREAM_VERSION}. Use the release that wrote it."
        )
    contents.remainder = remainder
    return contents


def _decode(frames: list[Frame]) -> Contents:
    contents = Contents(json.loads(frames[0].payload), ends=[frames[0].end])
    fields: dict[str, Any] = {}
    scales: dict[int, float | tuple[float, ...]] = {}
    for record in frames[1:]:
        kind, payload = record.kind, record.payload
        if kind == _SETTINGS:
            fields, scales = json.loads(payload), {}
            fields["group_sizes"] = tuple(fields["group_sizes"])
        elif kind in (_RATES, _DECAYS):
            fields["rates" if kind == _RATES else "decays"] = _unpack("d", payload)
        elif kind == _SCALES:
            scales.update(_SCALE.iter_unpack(payload))
            fields.pop("scales", None)
        elif kind == _ELEMENT_SCALES:
            scales[_INDEX.unpack_from(payload)[0]] = _unpack("d", payload[_INDEX.size :])
            fields.pop("scales", None)
        elif kind in (_UPDATE, _SKIP, _ROW_STEP):
            update = None
            if kind == _ROW_STEP:
                contents.row_rates[len(contents.steps)] = _unpack("d", payload)
            if kind == _UPDATE:
                if "scales" not in fields:
                    fields["scales"] = tuple(scales[index] for index in range(len(scales)))
                coefficients = _unpack("f", payload[_COUNT.size :])
                step = _COUNT.unpack_from(payload)[0]
                update = Update(step=step, coefficients=coefficients, **fields)
            contents.steps.append(update)
            contents.ends.append(record.end)
            contents.result_step = len(contents.steps)
        elif kind == _SEAL:
            contents.result_step = _COUNT.unpack_from(payload)[0]
            contents.seals[contents.result_step] = payload[_COUNT.size :].hex()
        else:
            raise ValueError(f"a record of unknown kind {kind!r}")
    return contents


def _settings(update: Update) -> dict[str, Any]:
    return {
        "seed": update.seed,
        "distribution": update.distribution,
        "group_sizes": update.group_sizes,
    }


def _json(value: dict[str, Any]) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _pack(code: str, values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}{code}", *values)


def _unpack(code: str, data: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(data) // struct.calcsize(code)}{code}", data)
