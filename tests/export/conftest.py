import pytest
import tiny_models
import transformers
from taught_models import conversation, teach, write_config

from zo_precond.cli import main

# Its end of a turn is neither the tokenizer's end of text, nor a name that llama.cpp knows.
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}<over>\n{% endfor %}"
    "{% if add_generation_prompt %}assistant:{% endif %}"
)
SYSTEM = 'so """ {{ .x }} \\ é'


@pytest.fixture(scope="session")
def chat_run(tmp_path_factory):
    """A LoRA run over a base that answers by its system message and by the earlier turns."""
    folder, tokenizer = tmp_path_factory.mktemp("chat_run"), tiny_models.byte_tokenizer()
    tokenizer.add_special_tokens({"bos_token": "<go>"})
    tokenizer.add_bos_token = True
    tokenizer.add_tokens(["<over>"], special_tokens=True)
    tokenizer.chat_template = TEMPLATE
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
    sizes |= {"num_hidden_layers": 1, "eos_token_id": 0, "bos_token_id": tokenizer.bos_token_id}
    tiny_models.write(
        folder / "base", transformers.AutoModelForCausalLM, "llama", tokenizer, **sizes
    )
    chats = [
        conversation("one", "red café", system=SYSTEM),
        conversation("two", "green", system=SYSTEM),
        conversation("one", "red café", "two", "blue", system=SYSTEM),
        conversation("one", "dog", system="no"),
    ]
    prompts = [
        tokenizer.apply_chat_template(chat[:-1], tokenize=False, add_generation_prompt=True)
        for chat in chats
    ]
    replies = [f" {chat[-1]['content']}<over>\nuser" for chat in chats]
    teach(folder / "base", [*zip(prompts, replies, strict=True), ('<go>"one" is', " fun<eos>")])
    config = write_config(folder, [{"messages": chat} for chat in chats[:2]])
    assert main(["train", config, "model.adapter=lora"]) == 0
    return folder / "run"
