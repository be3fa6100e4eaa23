"""What a model was loaded from, so that a later load can tell whether that has changed."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from transformers import utils

from zo_precond.finetune.config.model import is_gguf
from zo_precond.finetune.models.source import Source
from zo_precond.finetune.outputs import files
from zo_precond.finetune.outputs.folder import how_to_rebuild
from zo_precond.finetune.outputs.identity import list_changes
from zo_precond.finetune.outputs.records import Record
from zo_precond.settings.errors import UserError

FILE = "base_fingerprint.json"
_CHUNK = 1 << 20
# Saving a model again, or somewhere else, rewrites these.
_INCIDENTAL = {
    *("_name_or_path", "architectures", "dtype", "use_cache", "transformers_version"),
    *("base_model_name_or_path", "auto_mapping", "inference_mode", "peft_version"),
}


class _Stored(Record):
    base: dict[str, Any]


def of_config(config: Any, prefix: str = "config") -> dict[str, Any]:
    """A transformers or peft config's values, defaults included, by dotted name."""
    return dict(_flatten(prefix, config.to_dict()))


def of_tokenizer(tokenizer: Any) -> dict[str, Any]:
    parts = {"vocabulary": tokenizer.get_vocab(), "chat_template": tokenizer.chat_template}
    return {f"the hash of the {name}": _hash_json(part) for name, part in parts.items()}


def of_weights(source: Source) -> dict[str, Any]:
    """A hash of the stored tensors, which no dtype, quantisation, device or sharding affects."""
    digests: dict[str, str] = {}
    for path in _weight_files(source):
        is_safetensors = path.suffix == ".safetensors"
        digests |= _hash_tensors(path) if is_safetensors else {path.name: files.hash_file(path)}
    return {"the hash of the weights": _hash_json(digests)} if digests else {}


def write(folder: str | os.PathLike[str], base: Mapping[str, Any]) -> None:
    """Leave the base's fingerprint beside an adapter, which is useless over any other."""
    record = {"version": _Stored.VERSION, "base": base}
    Path(folder, FILE).write_text(files.to_json(record, indent=2) + "\n", encoding="utf-8")


def check(source: Source, base: Mapping[str, Any]) -> None:
    """Refuse a base that is not the one over which a run saved `source.adapter`."""
    if source.adapter is None or not (path := Path(source.adapter, FILE)).is_file():
        return
    other = f" To use the adapter over this base anyway, delete {path}."
    if changes := list_changes(_Stored.read(path, other.strip())["base"], base):
        raise UserError(
            f"The model {source.base!r} has changed since the adapter {source.adapter!r} was "
            f"trained over it: {changes}. Put the original back, or name it as "
            f"base_model_name_or_path in adapter_config.json.{how_to_rebuild(source.base) or other}"
        )


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    # Any other mapping is one value, so that an entry added to it counts as a change.
    if isinstance(value, dict) and name.endswith(("config", "encoder", "decoder")):
        for key, item in value.items():
            if key not in _INCIDENTAL:
                yield from _flatten(f"{name}.{key}", item)
    else:
        # As it will be when it is read back, where a number that is not finite is null.
        text = json.dumps(sorted(value) if isinstance(value, set) else value, default=str)
        yield name, json.loads(text, parse_constant=lambda _: None)


def _weight_files(source: Source) -> list[Path]:
    """The files that `from_pretrained` has just read, in its order of preference."""

    def find(name: str) -> Path | None:
        with suppress(OSError):
            revision = source.options["revision"]
            found = utils.cached_file(source.base, name, revision=revision, local_files_only=True)
            return Path(found) if found else None
        return None

    if is_gguf(source.base):
        return [Path(source.base)]
    for single, index in (
        (utils.SAFE_WEIGHTS_NAME, utils.SAFE_WEIGHTS_INDEX_NAME),
        (utils.WEIGHTS_NAME, utils.WEIGHTS_INDEX_NAME),
    ):
        if path := find(single):
            return [path]
        if path := find(index):
            shards = set(json.loads(path.read_bytes())["weight_map"].values())
            return [path.parent / shard for shard in shards]
    return []


def _hash_tensors(path: Path) -> dict[str, str]:
    """The file is read, not mapped: mapped pages would count towards the run's memory."""
    digests = {}
    with path.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
        header.pop("__metadata__", None)
        origin = file.tell()
        for name, entry in header.items():
            start, end = entry["data_offsets"]
            digest = hashlib.sha256(f"{entry['dtype']} {entry['shape']}".encode())
            file.seek(origin + start)
            for position in range(start, end, _CHUNK):
                digest.update(file.read(min(_CHUNK, end - position)))
            digests[name] = digest.hexdigest()
    return digests


def _hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
