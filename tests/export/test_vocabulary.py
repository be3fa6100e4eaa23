"""llama.cpp splits a prompt into the tokens that the model was trained on."""

import gguf
import llama_cpp
import pytest
import tiny_models
import transformers
from taught_models import conversation
from tiny_tokenizers import TEXT, byte_pairs, gemma, of_pieces, qwen
from tokenizers import AddedToken, Regex, Tokenizer, models, pre_tokenizers

from zo_precond.cli import main

TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<|{{ m.role }}|>\n{{ m.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|assistant|>\n{% endif %}"
)
MARKERS = ["<|user|>", "<|assistant|>", "<|end|>"]
CONTRACTIONS = r"(?:'[sS]|'[tT]|'[rR][eE]|'[vV][eE]|'[mM]|'[lL][lL]|'[dD])"
UPPER, LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
LEAD, SPACES = r"[^\r\n\p{L}\p{N}]?", r"\s*[\r\n]+|\s+(?!\S)|\s+"
THREE_DIGITS = (
    rf"{CONTRACTIONS}|{LEAD}\p{{L}}+|\p{{N}}{{1,3}}| ?[^\s\p{{L}}\p{{N}}]+[\r\n]*|{SPACES}"
)
BY_CASE = (
    f"{LEAD}{UPPER}*{LOWER}+{CONTRACTIONS}?|{LEAD}{UPPER}+{LOWER}*{CONTRACTIONS}?"
    rf"|\p{{N}}{{1,3}}| ?[^\s\p{{L}}\p{{N}}]+[\r\n/]*|{SPACES}"
)
TEKKEN = BY_CASE.replace(f"{CONTRACTIONS}?", "").replace("{1,3}", "")


def of_bytes(*splitting, whole_words=False):
    tokenizer = Tokenizer(models.BPE(*byte_pairs(), ignore_merges=whole_words))
    is_split = any(isinstance(step, pre_tokenizers.Split) for step in splitting)
    last = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=not is_split)
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*splitting, last])
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>"
    )


def split(pattern):
    return pre_tokenizers.Split(Regex(pattern), "isolated")


def llama2(**options):
    return of_pieces(transformers.LlamaTokenizer, ["<unk>", "<s>", "</s>"], **options)


def phi3():
    tokenizer = llama2(legacy=True)
    stripping = [AddedToken(text, rstrip=True, special=True) for text in ["</s>", *MARKERS]]
    tokenizer.add_tokens([*stripping, AddedToken("<|endoftext|>", special=True)], True)
    return tokenizer


TOKENIZERS = {
    "gpt-2": of_bytes,
    "smollm": lambda: of_bytes(pre_tokenizers.Digits(individual_digits=True)),
    "llama-bpe": lambda: of_bytes(split(THREE_DIGITS), whole_words=True),
    "dbrx": lambda: of_bytes(split(THREE_DIGITS)),
    "gpt-4o": lambda: of_bytes(split(BY_CASE)),
    "tekken": lambda: of_bytes(split(TEKKEN), whole_words=True),
    "qwen2": lambda: qwen("Qwen2Tokenizer"),
    "qwen35": lambda: qwen("Qwen3_5Tokenizer"),
    "llama2": llama2,
    "llama2-legacy": lambda: llama2(legacy=True),
    "phi3": phi3,
    "gemma": gemma,
}


def export(folder, tokenizer, template=TEMPLATE, markers=MARKERS):
    missing = [marker for marker in markers if marker not in tokenizer.get_added_vocab()]
    tokenizer.add_tokens(missing, special_tokens=True)
    tokenizer.chat_template = template if tokenizer.bos_token else template.split("}}", 1)[1]
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    auto = transformers.AutoModelForCausalLM
    tiny_models.write(folder / "model", auto, "llama", tokenizer, num_hidden_layers=1, **sizes)
    return main(["export", str(folder / "model"), "--output", str(folder / "model.gguf")])


@pytest.mark.parametrize("name", TOKENIZERS)
def test_a_conversation_has_the_same_tokens(tmp_path, name):
    assert export(tmp_path, TOKENIZERS[name]()) == 0
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "model")
    # llama.cpp's copies of these two rules part a letter from its combining marks.
    asked = TEXT.replace("किताब", "") if name in ("gpt-4o", "tekken") else TEXT
    text = tokenizer.apply_chat_template(conversation(asked, "day"), tokenize=False)
    found = llama_cpp.tokenize(tmp_path / "model.gguf", text)
    assert found == tokenizer.encode(text, add_special_tokens=False)


def test_gemma_4_has_a_tokenizer_of_its_own_kind(tmp_path):
    if "gemma4_text" not in transformers.CONFIG_MAPPING:
        pytest.skip("This release of transformers has no Gemma 4.")
    tokenizer = gemma()
    tokenizer.add_bos_token = True
    settings = {"hidden_size_per_layer_input": 0, "global_head_dim": 16}
    tiny_models.causal(tmp_path / "model", "gemma4_text", tokenizer, **settings)
    assert main(["export", str(tmp_path / "model"), "--output", str(tmp_path / "model.gguf")]) == 0
    # Gemma's own merges never join a line break to other text, as these do.
    text = " ".join(TEXT.splitlines()) + "\n\nday"
    assert llama_cpp.tokenize(tmp_path / "model.gguf", text) == tokenizer.encode(text)


def test_a_prompt_that_opens_with_text_keeps_its_first_space(tmp_path):
    tokenizer, messages = llama2(), conversation("day", "day", "we")
    template = TEMPLATE.replace("{{ bos_token }}", "").replace("<|end|>", "</s>")
    assert export(tmp_path, tokenizer, template, markers=[]) == 0
    stored = gguf.GGUFReader(tmp_path / "model.gguf").fields["tokenizer.chat_template"].contents()
    text = tokenizer.apply_chat_template(messages, chat_template=stored, tokenize=False)
    expected = tokenizer.apply_chat_template(messages)["input_ids"]
    assert llama_cpp.tokenize(tmp_path / "model.gguf", text) == expected


def test_an_unknown_way_of_splitting_words_is_refused(tmp_path, capsys):
    assert export(tmp_path, of_bytes(split(r"\w+|\W"))) == 2
    assert "by a rule that llama.cpp does not have" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
