"""`task.chat_template: chatml-tools`."""

import pytest
import tiny_models
from taught_models import conversation

from zo_precond.finetune.models.given_template import give_template


@pytest.fixture
def tokenizer():
    give_template(tokenizer := tiny_models.byte_tokenizer(), "chatml-tools")
    return tokenizer


def test_without_tools_it_is_plain_chatml(tokenizer):
    chat = conversation("one", "red", "two", "blue", system="Be brief.")
    turns = "".join(f"<|im_start|>{m['role']}\n{m['content']}<|im_end|>\n" for m in chat)
    text = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    assert text == f"{turns}<|im_start|>assistant\n"


def test_it_writes_tools_calls_results_and_reasoning(tokenizer):
    schema = {"properties": {"to": {"type": "string"}, "at": {}}, "required": ["to"]}
    tool = {"name": "sail", "description": "Set out.", "parameters": schema}
    call = {"type": "function", "function": {"name": "sail", "arguments": {"to": "Bodø"}}}
    reply = {"role": "assistant", "content": None, "reasoning_content": "North."}
    chat = [*conversation("Go", "", system="Be brief.")[:-1], reply | {"tool_calls": [call]}]
    chat.append({"role": "tool", "content": "Done"})
    tools = [{"type": "function", "function": tool}]
    assert tokenizer.apply_chat_template(chat, tools=tools, tokenize=False) == (
        "<|im_start|>system\nBe brief.\n\nTools:\n"
        'sail {"at": {}, "to": {"type": "string"}} needs ["to"] Set out.<|im_end|>\n'
        "<|im_start|>user\nGo<|im_end|>\n"
        "<|im_start|>assistant\n<think>\nNorth.\n</think>\n"
        '<tool_call>\n{"name": "sail", "arguments": {"to": "Bodø"}}\n</tool_call><|im_end|>\n'
        "<|im_start|>tool\nDone<|im_end|>\n"
    )
