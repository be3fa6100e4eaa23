"""`zo-precond push`: a model and its card on the Hugging Face hub."""

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import HfHubHTTPError, HFValidationError
from huggingface_hub.utils import validate_repo_id

from zo_precond.finetune.commands.saved_run import load_saved
from zo_precond.finetune.outputs.model.model_card import CARD
from zo_precond.finetune.outputs.model.publishing import is_on_hub, public_card, public_json
from zo_precond.settings.errors import UserError, shorten

logger = logging.getLogger(__name__)

_WEIGHTS = re.compile(r"(adapter_)?model(-\d+-of-\d+)?\.safetensors(\.index\.json)?")
_SETTINGS = re.compile(r"((adapter|generation|tokenizer)_)?config\.json|base_fingerprint\.json")
_OTHERS = re.compile(
    r"(tokenizer|vocab|added_tokens|special_tokens_map|labels)\.json|(vocab|merges)\.txt"
    r"|(tokenizer|spiece|sentencepiece\.bpe)\.model|(source|target)\.spm|chat_template\.jinja"
    r"|additional_chat_templates/\w+\.jinja|(configuration|modeling|tokenization)_\w+\.py"
)
# Never uploaded, but transformers may have written these for an earlier model.
_FORMER = re.compile(
    r"(pytorch|adapter|tf|flax)_model(-\d+-of-\d+)?\.(bin|h5|msgpack)(\.index\.json)?"
    r"|(chat_template|((video_)?pre)?processor_config)\.json|training_args\.bin"
)


def push(source: str, repository: str, *, public: bool = False, overwrite: bool = False) -> str:
    """Upload the model of a run, or a model's folder, in one commit. Returns its address."""
    try:
        validate_repo_id(repository)
    except HFValidationError:
        raise UserError(f"{repository!r} is no repository's name, such as you/orders.") from None
    if not os.path.isdir(os.path.expanduser(source)):
        raise UserError(f"{source} is not a folder. Name a run's folder, or a model's.")
    uploads = _uploads(Path(load_saved(source, ()).model.name))
    hub = HfApi()
    with _explained(repository):
        address = hub.create_repo(repository, private=not public, exist_ok=True)
        found = hub.model_info(address.repo_id)
        # An existing repository keeps its visibility, whatever was asked for.
        if not public and not found.private:
            raise UserError(
                f"{address.repo_id} exists and is public, so nothing was uploaded. Choose another "
                "name, or add --public."
            )
        there = {file.rfilename for file in found.siblings or []}
        # An earlier model's files would be loaded with the new ones, or in their place.
        kinds = (_WEIGHTS, _SETTINGS, _OTHERS, _FORMER)
        stale = {n for n in there - uploads.keys() if any(kind.fullmatch(n) for kind in kinds)}
        if (lost := sorted(stale | (there & uploads.keys()))) and not overwrite:
            raise UserError(
                f"{address.repo_id} already holds {shorten(', '.join(lost), 120)}. Choose another "
                "name, or add --overwrite to replace them."
            )
        operations: list[Any] = [CommitOperationDelete(name) for name in sorted(stale)]
        operations += [CommitOperationAdd(name, content) for name, content in uploads.items()]
        hub.create_commit(address.repo_id, operations, commit_message="Upload with zo-precond")
    if public and found.private:
        logger.warning("The repository was private and stays so. Its settings page changes that.")
    return str(address)


def _uploads(folder: Path) -> dict[str, Path | bytes]:
    """Only what a model is made of. Whatever else the user keeps in the folder may be data."""
    _check_base(folder)
    uploads: dict[str, Path | bytes] = {}
    left = []
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        name = path.relative_to(folder).as_posix()
        if name == CARD:
            uploads[name] = public_card(path.read_text("utf-8", "replace")).encode()
        elif _SETTINGS.fullmatch(name):
            uploads[name] = public_json(path.read_text("utf-8")).encode()
        elif _WEIGHTS.fullmatch(name) or _OTHERS.fullmatch(name):
            uploads[name] = path
        else:
            left.append(name)
    if not any(map(_WEIGHTS.fullmatch, uploads)):
        raise UserError(f"{folder} holds no weights in safetensors files, so nothing was uploaded.")
    if left:
        logger.info("Not uploaded, as no part of the model: %s", shorten(", ".join(left), 200))
    return uploads


def _check_base(folder: Path) -> None:
    if not (path := folder / "adapter_config.json").is_file():
        return
    base = json.loads(path.read_bytes()).get("base_model_name_or_path") or ""
    if not is_on_hub(base):
        raise UserError(
            f"This adapter's base is the local folder {base}, so nobody else could load it. Merge "
            f"them and push the result: zo-precond merge {folder} --output merged"
        )


@contextmanager
def _explained(repository: str) -> Iterator[None]:
    try:
        yield
    except HfHubHTTPError as error:
        status = error.response.status_code
        remedy = {
            401: "Log in with `hf auth login`, or set HF_TOKEN.",
            403: "Use a token that may write, and a name under your account or organisation.",
        }.get(status, "Once that is mended, run the same command again.")
        reason = shorten(error.server_message or error.response.reason_phrase, 300)
        raise UserError(f"The hub refused {repository} ({status}: {reason}). {remedy}") from error
    except UserError:
        raise
    except Exception as error:
        # The hub's client passes on the errors of its HTTP and storage libraries, which vary.
        raise UserError(
            f"The upload to {repository} failed: {shorten(str(error), 300)}. Check the connection, "
            "and run the same command again."
        ) from error
