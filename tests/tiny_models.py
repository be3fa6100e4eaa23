"""Tiny random models with real tokenizers, written to a folder with no network.

Each function takes a folder and returns it. The causal models have a byte-level tokenizer; the
masked and encoder-decoder ones split into word pieces. Each of WORDS is one token, and any other
word is several.
"""

import string
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from tokenizers.processors import TemplateProcessing

TEXT = (
    "the a this it is was and but not very so film movie plot story acting food day good bad "
    "great terrible fine awful dull fun lovely boring yes no one two three red green blue cat dog"
)
WORDS = TEXT.split()
POSITIONS = 64
CHAT_TEMPLATE = (
    "{% for message in messages %}{{ message.role }}: {{ message.content }}{{ eos_token }}\n"
    "{% endfor %}{% if add_generation_prompt %}assistant:{% endif %}"
)


def byte_tokenizer():
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        special_tokens=["<eos>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator([f"It {TEXT} It the"], trainer)
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, eos_token="<eos>", chat_template=CHAT_TEMPLATE
    )


def piece_tokenizer(frame, **special):
    """`frame` says where the special tokens go, as in "[CLS] $A [SEP]"."""
    characters = string.ascii_lowercase + string.digits + string.punctuation
    specials = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "<extra_id_0>"]
    pieces = dict.fromkeys([*specials, *WORDS, *characters, *(f"##{c}" for c in characters)])
    vocabulary = {piece: index for index, piece in enumerate(pieces)}
    tokenizer = Tokenizer(models.WordPiece(vocabulary, unk_token="[UNK]"))
    tokenizer.add_special_tokens(specials)
    tokenizer.normalizer = normalizers.BertNormalizer()
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    tokenizer.decoder = decoders.WordPiece()
    tokenizer.post_processor = TemplateProcessing(
        single=frame, special_tokens=[(name, vocabulary[name]) for name in ("[CLS]", "[SEP]")]
    )
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, pad_token="[PAD]", unk_token="[UNK]", **special
    )


def write(folder, auto_class, model_type, tokenizer, seed=0, dtype=torch.float32, **settings):
    """Any architecture. Biases get values too, so that a test notices one that is left out."""
    config = transformers.AutoConfig.for_model(model_type, vocab_size=len(tokenizer), **settings)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(seed)
        model = auto_class.from_config(config)
        for name, tensor in model.state_dict().items():
            if name.endswith("bias") and tensor.is_floating_point():
                tensor.normal_(std=0.05)
    model.to(dtype).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return Path(folder)


def _sizes(settings):
    return {
        "hidden_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "max_position_embeddings": POSITIONS,
        "initializer_range": 0.1,
        **settings,
    }


def causal(folder, model_type="gpt2", vocabulary=None, **settings):
    """GPT-2 by default; "llama", "gemma2" and the like work too."""
    if model_type != "gpt2":
        settings = {"intermediate_size": 64, "num_key_value_heads": 1, "head_dim": 16, **settings}
    settings = _sizes({"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": None, **settings})
    return write(
        folder,
        transformers.AutoModelForCausalLM,
        model_type,
        vocabulary or byte_tokenizer(),
        **settings,
    )


def masked(folder, model_type="bert", **settings):
    tokenizer = piece_tokenizer(
        "[CLS] $A [SEP]", cls_token="[CLS]", sep_token="[SEP]", mask_token="[MASK]"
    )
    settings = _sizes({"intermediate_size": 64, "pad_token_id": 0, **settings})
    return write(folder, transformers.AutoModelForMaskedLM, model_type, tokenizer, **settings)


def encoder_decoder(folder, model_type="t5", **settings):
    """T5 by default, or "bart"."""
    if model_type == "t5":
        frame = "$A [SEP]"
        sizes = {"d_kv": 16, "d_ff": 64, "num_layers": 2, "num_heads": 2}
    else:
        frame = "[CLS] $A [SEP]"
        sizes = {"max_position_embeddings": POSITIONS, "init_std": 0.1}
        for side in ("encoder", "decoder"):
            sizes |= {f"{side}_layers": 2, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 64}
    tokenizer = piece_tokenizer(frame, eos_token="[SEP]")
    tokens = {"pad_token_id": 0, "eos_token_id": 3, "decoder_start_token_id": 0}
    settings = {"d_model": 32, **sizes, **tokens, **settings}
    return write(folder, transformers.AutoModelForSeq2SeqLM, model_type, tokenizer, **settings)
