"""The real llama-server and Ollama give the model the prompt of training, and read its reply."""

import json
from importlib.resources import files

import llama_cpp
import pytest
import tiny_models
from taught_models import conversation, teach, write_config
from tiny_tokenizers import gemma

from zo_precond.cli import main
from zo_precond.finetune.models.given_template import give_template

ONE_TOKEN = {"num_predict": 1, "num_thread": 1}
LONG = {"max_position_embeddings": 4096}


def tool(name, required=(), **properties):
    schema = {"type": "object", "properties": properties}
    schema |= {"required": list(required)} if required else {}
    function = {"name": name, "description": 'Is a < b & "é"?', "parameters": schema}
    return {"type": "function", "function": function}


def calling(*calls, **more):
    calls = [
        {"id": name.ljust(9, "0"), "type": "function", "function": {"name": name, "arguments": a}}
        for name, a in calls
    ]
    return {"role": "assistant", "content": "", "tool_calls": calls, **more}


def result(name, text):
    return {"role": "tool", "content": text, "tool_call_id": name.ljust(9, "0")}


PORT = {"type": "string", "description": "a, b: {c}\\"}
TOOLS = [tool("tide", ["port"], port=PORT, unit={"type": "string", "enum": ["m"]}), tool("ping")]
TIDE = ("tide", {"port": "Bodø <N>", "when": [3, 4]})
CHATS = [
    (conversation(" High water?\n"), None),
    (conversation("One", "Two", "Three", "Four", "Five", system="Be brief.\n"), None),
    (conversation("One", "Two", "Three"), TOOLS[:1]),
    ([*conversation("One"), calling(TIDE, reasoning_content="Ask."), result("tide", '"6"')], TOOLS),
]
TWO_CALLS = [calling(TIDE, ("ping", {})), result("tide", "6"), result("ping", "7")]
TWO_CALLS = [
    *conversation("One", system="Be brief."),
    *TWO_CALLS,
    *conversation("", "Yes", "So?")[1:],
]


def with_template(name, tokenizer=None):
    tokenizer = tokenizer or tiny_models.byte_tokenizer()
    if name == "chatml-tools":
        give_template(tokenizer, name)
    elif (path := files("trl") / "chat_templates" / f"{name}.jinja").is_file():
        tokenizer.chat_template = path.read_text()
    else:
        pytest.skip(f"This release of trl has no template {name}.")
    tokenizer.add_special_tokens({"bos_token": "<bos>"})
    return tokenizer


def exported(folder, *overrides):
    path = folder.with_name("a.gguf")
    assert main(["export", str(folder), "--output", str(path), *overrides]) == 0
    return path


def ask(ollama, messages, **more):
    names = {"reasoning_content": "thinking"}
    messages = [{names.get(key, key): value for key, value in m.items()} for m in messages]
    return ollama("api/chat", model="tuned", messages=messages, stream=False, **more)


def prompts(server, ollama, messages, tools=None, think=None):
    more = {"tools": tools} if tools else {}
    shown = ask(ollama, messages, think=think, _debug_render_only=True, options=ONE_TOKEN, **more)
    more |= {} if think is None else {"chat_template_kwargs": {"enable_thinking": think}}
    served = server("apply-template", messages=messages, **more)["prompt"]
    return [
        text.removeprefix("<bos>") for text in (served, shown["_debug_info"]["rendered_template"])
    ]


def trained(tokenizer, messages, tools=None, **options):
    options |= {"tokenize": False, "add_generation_prompt": True}
    return tokenizer.apply_chat_template(messages, tools=tools, **options).removeprefix("<bos>")


@pytest.mark.parametrize("name", ["chatml-tools", "qwen3", "llama3_1", "mistral_nemo"])
def test_both_give_the_prompt_of_the_chat_template(tmp_path, name):
    tokenizer = with_template(name)
    path = exported(tiny_models.causal(tmp_path / "m", "llama", tokenizer, **LONG))
    chats = CHATS + [(TWO_CALLS, TOOLS)] * (name != "llama3_1")  # Llama makes one call at a time.
    with llama_cpp.serving(path) as server, llama_cpp.ollama(path.with_suffix(".Modelfile")) as ol:
        for chat in chats:
            assert prompts(server, ol, *chat) == [trained(tokenizer, *chat)] * 2
        if name == "qwen3":
            wanted = trained(tokenizer, *CHATS[0], enable_thinking=False)
            assert prompts(server, ol, *CHATS[0], think=False) == [wanted] * 2


def test_gemma_4_keeps_its_system_message_and_one_start_token_and_does_not_think(tmp_path):
    tokenizer = with_template("gemma4", gemma())
    tokenizer.add_tokens(["<|turn>", "<turn|>"], special_tokens=True)
    tokenizer.add_bos_token = True
    sizes = LONG | {"hidden_size_per_layer_input": 0, "global_head_dim": 16}
    folder = tiny_models.causal(tmp_path / "m", "gemma4_text", tokenizer, **sizes)
    system, asked = 'Say "yes".\nFROM {{ x }} "', conversation("One")
    path = exported(folder, f"task.system={system}")
    with llama_cpp.serving(path) as server, llama_cpp.ollama(path.with_suffix(".Modelfile")) as ol:
        wanted = trained(tokenizer, conversation("One", system=system), TOOLS)
        assert prompts(server, ol, asked, TOOLS) == [wanted] * 2
        read = ask(ol, asked, options=ONE_TOKEN, format={"enum": [1]})["prompt_eval_count"]
    ids = tokenizer.apply_chat_template(
        conversation("One", system=system), add_generation_prompt=True
    )
    assert read == len(ids["input_ids"])


@pytest.mark.parametrize("name", ["chatml-tools", "qwen3_5_think"])
def test_a_client_gets_the_call_and_the_reasoning(tmp_path, name):
    tokenizer, tools, asked = with_template(name), [tool("tide", port=PORT)], conversation("Oslo?")
    tokenizer.add_special_tokens({"eos_token": "<|im_end|>"})
    # As one token, the long prompt takes no time to learn from.
    prompt = trained(tokenizer, asked, tools)
    tokenizer.add_tokens([prompt[20:-40]], special_tokens=True)
    chat = [*asked, calling(("tide", {"port": "Oslo"}), reasoning_content="Ask")]
    reply = tokenizer.apply_chat_template(chat, tools=tools, tokenize=False)[len(prompt) : -1]
    folder = tiny_models.causal(tmp_path / "m", "llama", tokenizer, num_hidden_layers=1, **LONG)
    path = exported(teach(folder, [(prompt, reply)]))
    with llama_cpp.serving(path) as server, llama_cpp.ollama(path.with_suffix(".Modelfile")) as ol:
        (choice,) = server("v1/chat/completions", messages=asked, tools=tools)["choices"]
        theirs = ask(ol, asked, tools=tools, options={"num_thread": 1, "num_predict": 200})
    for message, key in (choice["message"], "reasoning_content"), (theirs["message"], "thinking"):
        ((call,), text) = message["tool_calls"], message["content"]
        arguments = call["function"]["arguments"]
        arguments = json.loads(arguments) if isinstance(arguments, str) else arguments
        assert (call["function"]["name"], arguments) == ("tide", {"port": "Oslo"})
        assert (message[key].strip(), text.strip()) == ("Ask", "")


def test_ollama_reads_a_prompt_as_long_as_those_of_training(tmp_path):
    sizes = {"max_position_embeddings": 100_000, "num_hidden_layers": 1, "num_attention_heads": 1}
    base = tiny_models.causal(tmp_path / "base", "llama", **sizes)
    rows = [{"messages": conversation("z" * 4200, "red")}]
    assert main(["train", write_config(tmp_path, rows, base, eval_replies=0)]) == 0
    modelfile = exported(tmp_path / "run").with_suffix(".Modelfile")
    assert "PARAMETER num_ctx 84" in modelfile.read_text()
    with llama_cpp.ollama(modelfile) as ollama:
        read = ask(ollama, conversation("z" * 4200), options=ONE_TOKEN, format={"enum": [1]})
    assert read["prompt_eval_count"] > 4200


def test_the_day_of_training_stays_in_the_prompt(tmp_path):
    tokenizer = with_template("llama3_2")
    folder = tiny_models.causal(tmp_path / "m", "llama", tokenizer, **LONG)
    path = exported(folder, "task.date=2001-02-03")
    with llama_cpp.serving(path) as server, llama_cpp.ollama(path.with_suffix(".Modelfile")) as ol:
        wanted = trained(tokenizer, *CHATS[0], date_string="03 Feb 2001")
        assert prompts(server, ol, *CHATS[0]) == [wanted] * 2
