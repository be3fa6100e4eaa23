"""Tiny tokenizers of the real families' classes."""

import json

import pytest
import transformers
from tokenizers import AddedToken, Tokenizer, models, pre_tokenizers, trainers

TEXT = (
    "We'RE selling 120450 McLamps at $3.50/day, aren't we?!\n\n    def f(x):\r\n\treturn x2 /\n/"
    " Grüße,   किताब 北京 🙂  "
)


def learned(splitting, **options):
    """Merges that cross the edges of words, so that any other edges give other tokens."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = splitting
    tokenizer.train_from_iterator([TEXT], trainers.BpeTrainer(show_progress=False, **options))
    model = json.loads(tokenizer.to_str())["model"]
    return model["vocab"], [tuple(merge) for merge in model["merges"]]


def byte_pairs():
    whole = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    return learned(whole, initial_alphabet=whole.alphabet(), max_token_length=6)


def of_pieces(tokenizer_class, specials, **options):
    specials = [*specials, *(f"<0x{byte:02X}>" for byte in range(256))]
    whole = pre_tokenizers.Metaspace(split=False)
    vocab, merges = learned(whole, special_tokens=specials, limit_alphabet=30, max_token_length=4)
    return tokenizer_class(vocab=vocab, merges=merges, **options)


def gemma():
    tokenizer = of_pieces(transformers.GemmaTokenizer, ["<pad>", "<eos>", "<bos>", "<unk>"])
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in ("\n\n", "▁▁")])
    return tokenizer


def qwen(name):
    if not hasattr(transformers, name):
        pytest.skip(f"This release of transformers has no {name}.")
    return getattr(transformers, name)(*byte_pairs())
