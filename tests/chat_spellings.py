"""One conversation, written in each of the ways in which people's files hold it."""

import csv
import json
from importlib.resources import files

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tiny_models
import transformers

WORDS = ["tide", "Oslo", "it's", 'a "b"', "née", "5", "{x}", "a\\b", "None", "so, then"]
TOOLS = [
    {
        "type": "function",
        "function": {
            "name": name,
            "description": f"The {name}.",
            "parameters": {
                "type": "object",
                "properties": {
                    key: {"type": kind, "description": key} for key, kind in kinds.items()
                },
                "required": list(kinds),
            },
        },
    }
    for name, kinds in [("tide", {"port": "string"}), ("pay", {"sum": "integer", "to": "string"})]
]
# The markers of each real template that trl ships. The last ends a turn.
MARKERS = {
    "qwen2_5": ["<|im_start|>", "<|im_end|>"],
    "qwen3": ["<|im_start|>", "<|im_end|>"],
    "qwen3_5_nothink": ["<|im_start|>", "<|im_end|>"],
    "llama3_1": ["<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>"],
    "gemma3": ["<start_of_turn>", "<end_of_turn>"],
    "gemma4": ["<|turn>", "<|tool_response>", "<turn|>"],
}


def real_template(name):
    if not (path := files("trl") / "chat_templates" / f"{name}.jinja").is_file():
        pytest.skip("The oldest trl ships no templates.")
    return path.read_text()


def model_with(folder, name):
    """A tiny random model with a real model's template."""
    tokenizer = tiny_models.byte_tokenizer()
    tokenizer.chat_template = real_template(name)
    tokenizer.add_tokens(MARKERS[name], special_tokens=True)
    tokenizer.bos_token, tokenizer.eos_token = tokenizer.eos_token, MARKERS[name][-1]
    ends = tokenizer.convert_tokens_to_ids([m for m in MARKERS[name] if "response" in m])
    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 4096, "bos_token_id": 0}
    sizes["eos_token_id"] = [tokenizer.eos_token_id, *ends]
    return tiny_models.write(folder, transformers.AutoModelForCausalLM, "gpt2", tokenizer, **sizes)


def call(name, **arguments):
    return {"type": "function", "function": {"name": name, "arguments": arguments}}


def random_row(rng, *, calls, thinks):
    """In transformers' own form."""

    def said(role):
        return {"role": role, "content": " ".join(["so", *rng.choices(WORDS, k=3)])}

    messages = [said("system")] * rng.randrange(2)
    for _ in range(rng.randint(1, 3)):
        messages.append(said("user"))
        if calls and rng.random() < 0.6:
            word = rng.choice(WORDS)
            made = rng.choice([call("tide", port=word), call("pay", sum=rng.randrange(9), to=word)])
            messages += [{"role": "assistant", "content": "", "tool_calls": [made]}, said("tool")]
        messages.append(said("assistant"))
    if thinks:
        messages[-1] |= {"reasoning_content": said("user")["content"]}
    return {"messages": messages} | ({"tools": TOOLS} if calls else {})


def each_message(change):
    return lambda row: row | {"messages": [change(dict(m)) for m in row["messages"]]}


def as_text(function):
    return function | {"arguments": json.dumps(function["arguments"])}


@each_message
def openai(message):
    if calls := message.get("tool_calls"):
        calls = [one | {"function": as_text(one["function"])} for one in calls]
        return message | {"content": None, "tool_calls": calls, "refusal": None}
    return message


def openai_functions(row):
    def change(message):
        if calls := message.pop("tool_calls", None):
            return message | {"content": None, "function_call": as_text(calls[0]["function"])}
        return message | {"role": message["role"].replace("tool", "function")}

    functions = {"functions": [tool["function"] for tool in row["tools"]]} if "tools" in row else {}
    return {"messages": each_message(change)(row)["messages"]} | functions


def parts(key):
    @each_message
    def spell(message):
        text, thought = message["content"], message.pop("reasoning_content", None)
        pieces = [{"type": "text", key: piece} for piece in (text[:3], text[3:])]
        return message | {
            "content": [{"type": "thinking", "thinking": thought}] * bool(thought) + pieces
        }

    return spell


@each_message
def think_tags(message):
    if thought := message.pop("reasoning_content", None):
        message["content"] = f"<think>\n{thought}\n</think>\n\n{message['content']}"
    return message


def sharegpt(row):
    names = {"user": "human", "assistant": "gpt", "tool": "observation"}
    turns, more = [], {}
    for message in think_tags(row)["messages"]:
        if message["role"] == "system":
            more["system"] = message["content"]
        elif calls := message.get("tool_calls"):
            turns.append({"from": "function_call", "value": json.dumps(calls[0]["function"])})
        else:
            turns.append({"from": names[message["role"]], "value": message["content"]})
    if "tools" in row:
        more["tools"] = json.dumps([tool["function"] for tool in row["tools"]])
    return {"conversations": turns} | more


def alpaca(row):
    texts = [message["content"] for message in think_tags(row)["messages"]]
    system = texts.pop(0) if len(texts) % 2 else ""
    history = [texts[at : at + 2] for at in range(0, len(texts) - 2, 2)]
    return {"instruction": texts[-2], "output": texts[-1], "history": history, "system": system}


def trl(row):
    first = [message["role"] for message in row["messages"]].index("assistant")
    rest = {key: cell for key, cell in row.items() if key != "messages"}
    return {"prompt": row["messages"][:first], "completion": row["messages"][first:]} | rest


def save(rows, path, how):
    if how == "jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    elif how == "parquet":
        pq.write_table(pa.Table.from_struct_array(pa.array(rows)), path)
    elif how == "pandas.csv":
        pd.DataFrame(rows).to_csv(path, index=False)
    elif how == "numpy.csv":  # As a data set from the hub is saved.
        pa.Table.from_struct_array(pa.array(rows)).to_pandas().to_csv(path, index=False)
    else:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list({key: 0 for row in rows for key in row}))
            writer.writeheader()
            for row in rows:
                writer.writerow({k: v if type(v) is str else json.dumps(v) for k, v in row.items()})
    return str(path)
