"""A nested state as JSON and a flat set of tensors, so that reading it needs no pickle."""

from typing import Any

from torch import Tensor


def flatten(value: Any, tensors: dict[str, Tensor]) -> Any:
    """`value` for JSON. Its tensors go into `tensors`; every object is a tag with one key."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, flatten(item, tensors)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [flatten(item, tensors) for item in value]}
    if isinstance(value, list):
        return [flatten(item, tensors) for item in value]
    return value


def restore(value: Any, tensors: dict[str, Tensor]) -> Any:
    """The inverse of `flatten`."""
    match value:
        case {"tensor": name}:
            return tensors[name]
        case {"dict": pairs}:
            return {key: restore(item, tensors) for key, item in pairs}
        case {"tuple": items}:
            return tuple(restore(item, tensors) for item in items)
        case list():
            return [restore(item, tensors) for item in value]
    return value
