"""The tokenizer, in the terms of llama.cpp's own."""

import re
import tempfile
from collections.abc import Sequence
from typing import Any

import gguf
from gguf import TokenType

from zo_precond.finetune.commands.export.prompts import PromptFormat
from zo_precond.finetune.models import LoadedModel
from zo_precond.finetune.models.word_splitting import name_of_splitting
from zo_precond.settings.errors import UserError

_BYTE = re.compile(r"<0x[0-9A-F]{2}>")
_SPACE = "▁"


def add_vocabulary(
    writer: Any, loaded: LoadedModel, prompts: PromptFormat, ends: Sequence[int]
) -> None:
    """`ends` are the tokens that end a reply, with the learned one first."""
    tokenizer = loaded.tokenizer
    size = loaded.base.config.get_text_config().vocab_size
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None or type(backend.model).__name__ != "BPE":
        raise _refusal("is not a BPE tokenizer of the tokenizers library")
    with tempfile.TemporaryDirectory() as folder:
        tokenizer.save_pretrained(folder)
        special = gguf.SpecialVocab(folder, True, ("bos", "unk", "pad"), size)

    texts = tokenizer.convert_ids_to_tokens(range(size))
    has_pieces = backend.model.byte_fallback
    if has_pieces and writer.arch != "gemma4":
        _check_pieces(backend)
        writer.add_tokenizer_model("llama")
        writer.add_token_scores(_scores(texts, special.merges))
        special.merges, special.load_merges = [], False
    elif has_pieces:
        writer.add_tokenizer_model("gemma4")
    elif splitting := name_of_splitting(backend):
        writer.add_tokenizer_model("gpt2")
        writer.add_tokenizer_pre(splitting)
    else:
        raise _refusal("splits text into words by a rule that llama.cpp does not have")
    added = tokenizer.added_tokens_decoder
    writer.add_token_list([text or f"[unused {token}]" for token, text in enumerate(texts)])
    types = [_type_of(text, added.get(token), has_pieces) for token, text in enumerate(texts)]
    if has_pieces and tokenizer.unk_token_id is not None:
        types[tokenizer.unk_token_id] = TokenType.UNKNOWN
    writer.add_token_types(types)
    writer.add_add_space_prefix(has_pieces and prompts.adds_space)
    writer.add_name(_model_name(tokenizer))

    special.special_token_ids |= dict(zip(("eos", "eot", "eom"), dict.fromkeys(ends), strict=False))
    special.add_special_token = {"bos": prompts.adds_start, "eos": False}
    special.chat_template = prompts.template
    special.add_to_gguf(writer, quiet=True)


def _type_of(text: str | None, added: Any, has_pieces: bool) -> TokenType:
    if text is None:
        return TokenType.UNUSED
    if added is not None and added.special:
        return TokenType.CONTROL
    if has_pieces and _BYTE.fullmatch(text):
        return TokenType.BYTE
    # llama.cpp would print the mark of a space in an added token as it stands.
    is_piece = added is None or (has_pieces and _SPACE in text)
    return TokenType.NORMAL if is_piece else TokenType.USER_DEFINED


def _scores(texts: Sequence[str | None], merges: Sequence[str]) -> list[float]:
    """llama.cpp joins the pair that makes the best piece, where BPE takes the earliest merge."""
    ranks: dict[str | None, int] = {}
    for rank, merge in enumerate(merges):
        ranks.setdefault(merge.replace(" ", ""), rank)
    return [-float(ranks.get(text, len(merges))) for text in texts]


def _check_pieces(backend: Any) -> None:
    """SentencePiece's way: the text stays whole, and only its spaces are replaced."""
    text = "Ａ ﬁne É, 12"
    normal = backend.normalizer.normalize_str(text) if backend.normalizer else text
    split = backend.pre_tokenizer.pre_tokenize_str(normal) if backend.pre_tokenizer else [(normal,)]
    if [word.removeprefix(_SPACE) for word, *_ in split] != [text.replace(" ", _SPACE)]:
        raise _refusal("changes or splits the text in a way that llama.cpp does not")


def _model_name(tokenizer: Any) -> str:
    """llama.cpp drops the white space after special tokens only if the name says Phi-3."""
    added = {token.content: token for token in tokenizer.added_tokens_decoder.values()}
    is_like_phi = {"<unk>", "<s>", "</s>", "<|endoftext|>"} <= added.keys() and added["</s>"].rstrip
    return "Phi-3, tuned with zo-precond" if is_like_phi else "Tuned with zo-precond"


def _refusal(fault: str) -> UserError:
    return UserError(
        f"This model's tokenizer {fault}, so the exported file would read its prompts wrongly. "
        "Use the model through transformers, or tune another."
    )
