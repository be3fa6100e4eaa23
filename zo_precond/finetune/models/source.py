"""Finding the model that `model.name` means, and saying why it cannot be read."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from huggingface_hub.errors import GatedRepoError, RevisionNotFoundError
from peft import PeftConfig
from safetensors import SafetensorError
from transformers import AutoConfig, AutoTokenizer
from transformers.models.auto.tokenization_auto import get_tokenizer_config
from transformers.utils import find_adapter_config_file

from zo_precond.finetune.config.model import ModelConfig, is_gguf
from zo_precond.settings.errors import UserError, shorten
from zo_precond.settings.paths import missing_file


@dataclass(frozen=True)
class Source:
    base: str
    """The name, folder or GGUF file of the full weights."""
    options: dict[str, Any]
    """Keywords for every `from_pretrained` of the base."""
    adapter: str | None = None
    """The name or folder of a saved adapter over the base."""
    adapter_has_tokenizer: bool = False

    def load(self, auto_class: Any, **keywords: Any) -> Any:
        return auto_class.from_pretrained(self.base, **self.options, **keywords)

    def config(self) -> Any:
        with explained(self.base):
            return self.load(AutoConfig)

    def tokenizer(self, revision: str | None) -> Any:
        """The adapter's if it has one, and otherwise the base's. `revision` is the adapter's."""
        if self.adapter and self.adapter_has_tokenizer:
            return Source(self.adapter, self.options | {"revision": revision}).tokenizer(None)
        with explained(self.base):
            tokenizer = self._own_tokenizer()
        # With no tokenizer files, transformers makes one that knows only the special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
            raise UserError(
                f"The model {self.base!r} has no tokenizer. "
                "Save one beside it with tokenizer.save_pretrained()."
            )
        return tokenizer

    def _own_tokenizer(self) -> Any:
        return self.load(AutoTokenizer)


def find_source(config: ModelConfig) -> Source:
    name = _absolute_if_local(config.name)
    options = {"revision": config.revision, "trust_remote_code": config.trust_remote_code}
    if is_gguf(name):
        return _source_class(name)(name, options)
    _check_path(name)
    with explained(name):
        if find_adapter_config_file(name, revision=config.revision) is None:
            return Source(name, options)
        saved = PeftConfig.from_pretrained(name, revision=config.revision)
        has_tokenizer = bool(get_tokenizer_config(name, revision=config.revision))
    base = _absolute_if_local(saved.base_model_name_or_path or "")
    if not base or (os.path.isabs(base) and not os.path.exists(base)):
        raise UserError(
            f"The adapter {name!r} was trained over the model {base!r}, which is not there. "
            "Correct base_model_name_or_path in its adapter_config.json."
        )
    return _source_class(base)(base, options | {"revision": saved.revision}, name, has_tokenizer)


def _source_class(base: str) -> type[Source]:
    if not is_gguf(base):
        return Source
    if not os.path.exists(base):
        raise missing_file(Path(base), "The model")
    if importlib.util.find_spec("gguf") is None:
        raise UserError('A GGUF file needs the gguf package: pip install "zo-precond[export]"')
    from zo_precond.finetune.models.gguf_source import GgufSource

    return GgufSource


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn the libraries' errors about a model's files into one message."""
    try:
        yield
    except (OSError, ValueError, ImportError, SafetensorError) as error:
        reason = shorten(str(error).strip().split("\n")[0], 240)
        if "trust_remote_code" in str(error):
            message = (
                f"The model {name!r} comes with Python code of its own. "
                "If you have read and trust that code, set model.trust_remote_code=true."
            )
        elif _caused_by(error, GatedRepoError):
            message = (
                f"The model {name!r} is gated. Accept its licence on its page on the hub, wait "
                "for access, and log in with `hf auth login`."
            )
        elif _caused_by(error, RevisionNotFoundError):
            message = f"The model {name!r} has no such revision. Check model.revision. {reason}"
        elif "kernels-community/" in str(error):
            message = (
                f"The quantised weights of {name!r} need a kernel from the hub. To unpack them "
                f"instead, set the environment variable USE_HUB_KERNELS=0. Cause: {reason}"
            )
        elif isinstance(error, ImportError):
            message = f"The model {name!r} needs a package that is missing. {reason}"
        elif isinstance(error, OSError) and not os.path.exists(name):
            message = (
                f"The model {name!r} is not a folder, and could not be fetched from the hub. "
                "Check the spelling of model.name (hub names look like distilbert/distilgpt2), "
                "the connection, and for a private model `hf auth login`. "
                f"Cause: {reason}"
            )
        else:
            message = f"The model {name!r} cannot be loaded. Check model.name. Cause: {reason}"
        raise UserError(message) from error


def _caused_by(error: BaseException | None, kind: type[Exception]) -> bool:
    return error is not None and (isinstance(error, kind) or _caused_by(error.__cause__, kind))


def _absolute_if_local(name: str) -> str:
    # A saved adapter records this name, and must find its base from any directory.
    path = os.path.expanduser(name)
    return os.path.abspath(path) if os.path.exists(path) else name


def _check_path(name: str) -> None:
    path = Path(name)
    if os.path.isdir(name):
        if not _holds_model(path):
            hint = f" Did you mean {str(path / 'model')!r}?" if _holds_model(path / "model") else ""
            raise UserError(
                f"The folder {name!r} holds no model: it has no config.json or "
                f"adapter_config.json.{hint or ' Set model.name to a saved model.'}"
            )
    elif os.path.isfile(name):
        raise UserError(f"model.name {name!r} is a file. Name a model's folder, or a .gguf file.")
    elif name.startswith((".", "/", "~")) or name.count("/") > 1:
        raise UserError(f"The model folder {name!r} does not exist. Check model.name.")


def _holds_model(folder: Path) -> bool:
    return (folder / "config.json").is_file() or (folder / "adapter_config.json").is_file()
