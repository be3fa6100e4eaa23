"""Every spelling of a conversation gives the same tokens and labels, under real templates."""

import json
import random
from dataclasses import replace
from functools import cache

import chat_spellings as spellings
import pytest
from chat_spellings import TOOLS, call, random_row, save

from zo_precond.finetune.config import RunConfig
from zo_precond.finetune.models import load_model
from zo_precond.finetune.tasks import build_task
from zo_precond.finetune.training.job import load_data
from zo_precond.settings.errors import UserError


@pytest.fixture(scope="module")
def folder_with(tmp_path_factory):
    return cache(lambda name: str(spellings.model_with(tmp_path_factory.mktemp(name), name)))


@pytest.fixture
def read(folder_with, tmp_path):
    """The task and the examples of a file of these rows."""
    models = {}

    def encoded(name, rows, how="jsonl", data=None, **task):
        path = save(rows, tmp_path / f"rows.{how}", how)
        files = {"train": path, "validation": path} | (data or {})
        given = RunConfig(model={"name": folder_with(name)}, data=files, task=task)
        config, splits = load_data(given)
        key = name, str(config.task.chat_template_kwargs)
        models[key] = models.get(key) or load_model(config.model, config.task)
        task = build_task(config.task, replace(models[key]))
        return task, list(task.encode(splits.train, "training"))

    return encoded


def labelled(examples):
    return [(e.prompt + e.continuations[0], e.targets[0]) for e in examples]


def learned(task, example):
    return task.loaded.tokenizer.decode(example.targets[0])


def said(role, content, **more):
    return {"role": role, "content": content, **more}


@pytest.mark.parametrize(
    ("name", "calls", "thinks"),
    [
        ("qwen2_5", True, False),
        ("qwen3", True, True),
        ("qwen3_5_nothink", False, True),
        ("llama3_1", True, False),
        ("gemma3", False, True),
        ("gemma4", True, False),
    ],
)
def test_each_spelling_has_the_same_tokens_and_labels(read, name, calls, thinks):
    rng = random.Random(name)
    rows = [random_row(rng, calls=calls, thinks=thinks) for _ in range(4)]
    task, expected = read(name, rows)
    tokenizer = task.loaded.tokenizer
    plain = map(spellings.think_tags, rows) if name == "gemma3" else rows
    texts = [
        tokenizer.apply_chat_template(r["messages"], r.get("tools"), tokenize=False) for r in plain
    ]
    wholes = {tokenizer.decode(tokens) for tokens, _ in labelled(expected)}
    assert {text.rstrip() for text in texts} <= wholes
    taught = "".join(learned(task, example) for example in expected)
    for message in (message for row in rows for message in row["messages"]):
        if message["role"] == "assistant":
            assert message["content"] in taught
            assert message.get("reasoning_content", "") in taught

    ways = [spellings.openai, spellings.openai_functions, spellings.sharegpt, spellings.trl]
    ways += [spellings.parts("text"), spellings.parts("value"), spellings.think_tags]
    for spell in ways + [spellings.alpaca] * (not calls):
        assert labelled(read(name, list(map(spell, rows)))[1]) == labelled(expected), spell
    for how in ("parquet", "json.csv", "pandas.csv", "numpy.csv"):
        assert labelled(read(name, rows, how)[1]) == labelled(expected), how
    options = task.config.chat_template_kwargs
    rows = [{"text": text} for text in texts]
    rendered = read(name, rows, chat_format="rendered", chat_template_kwargs=options)[1]
    assert labelled(rendered) == labelled(expected)


def test_each_spelling_of_a_preference_has_the_same_tokens(read):
    system, asked = said("system", "be brief"), said("user", "how far\n\nOslo")
    good, bad = said("assistant", "a day"), said("assistant", "no idea")
    turns = [
        {"from": who, "value": m["content"]}
        for who, m in [("human", asked), ("gpt", good), ("gpt", bad)]
    ]
    alpaca = {"system": "be brief", "instruction": "how far", "input": "Oslo"}
    pairs = [
        {"prompt": [system, asked], "chosen": [good], "rejected": [bad]},
        {"chosen": [system, asked, good], "rejected": [system, asked, bad]},
        {
            "input": {"messages": [system, asked]},
            "preferred_output": [good],
            "non_preferred_output": [bad],
        },
        {
            "system": "be brief",
            "conversations": turns[:1],
            "chosen": turns[1],
            "rejected": turns[2],
        },
        alpaca | {"chosen": "a day", "rejected": "no idea"},
    ]
    ratings = [
        {"prompt": [system, asked], "completion": [bad], "label": False},
        {"messages": [system, asked, bad], "label": False},
        {"system": "be brief", "conversations": turns[::2], "kto_tag": False},
        alpaca | {"output": "no idea", "kto_tag": False},
    ]
    for rows, replies in ((pairs, [good, bad]), (ratings, [bad])):
        for row in rows:
            task, (example,) = read("qwen2_5", [row], kind="preference")
            render = task.loaded.tokenizer.apply_chat_template
            wholes = [render([system, asked, reply])["input_ids"] for reply in replies]
            assert [example.prompt + reply for reply in example.continuations] == wholes
            assert example.label == (rows is pairs)


def test_a_reply_is_learned_with_its_reasoning_after_the_prompt_that_it_gets_in_use(read):
    messages = [said("user", "far?"), said("assistant", "Yes.", reasoning_content="sea")]
    messages += [said("user", "by rail?"), said("assistant", "No.", reasoning_content="no rails")]
    task, examples = read("qwen3_5_nothink", [{"messages": messages}])
    assert [learned(task, example) for example in examples] == [
        "sea\n</think>\n\nYes.<|im_end|>",
        "no rails\n</think>\n\nNo.<|im_end|>",
    ]
    # The template would not think unless told to, and the saved one is told.
    in_use = task.loaded.tokenizer.apply_chat_template(messages[:1], add_generation_prompt=True)
    assert examples[0].prompt == in_use["input_ids"]


def test_a_template_s_variables_come_from_the_rows(read):
    row = {"messages": [said("user", "far?"), said("assistant", "Yes.")]}
    quiet = row | {"chat_template_kwargs": {"enable_thinking": False}}
    task, (first, second) = read("qwen3", [quiet, row])
    assert learned(task, first) == "Yes.<|im_end|>"
    assert learned(task, second) == "<think>\n\n</think>\n\nYes.<|im_end|>"
    task, (only,) = read("qwen3", [quiet])
    in_use = task.loaded.tokenizer.apply_chat_template(
        row["messages"][:1], add_generation_prompt=True
    )
    assert only.prompt == in_use["input_ids"] == first.prompt
    with pytest.raises(UserError, match="cannot set 'chat_template'"):
        read("qwen3", [row | {"chat_template_kwargs": {"chat_template": "{{ 1 }}"}}])


def test_a_result_may_be_a_list_of_objects_and_a_list_of_calls_empty(read):
    result = [{"type": "café", "open": True}]
    messages = [said("user", "a"), said("tool", result), said("assistant", "b", tool_calls="[]")]
    task, (example,) = read("qwen2_5", [{"messages": messages}])
    assert json.dumps(result, ensure_ascii=False) in task.loaded.tokenizer.decode(example.prompt)
    assert example.calls is None
    messages[-1]["weight"] = 0.5
    with pytest.raises(UserError, match="weight must be 0 or 1"):
        read("qwen2_5", [{"messages": messages}])


def test_a_null_argument_stays_where_the_tool_requires_it(read):
    calls = [call("tide", port=None, sum=None)]
    row = {"messages": [said("user", "when?"), said("assistant", "", tool_calls=calls)]}
    task, (example,) = read("qwen2_5", [row | {"tools": TOOLS}])
    assert '"arguments": {"port": null}}' in learned(task, example)


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([said("user", "anyone?")], "then the assistant's reply"),
        ([], "must be a list"),
        ([said("user", "a"), said("assistant", " ")], "replies is empty"),
        ([said("judge", "a"), said("user", "a"), said("assistant", "b")], "the role 'judge'"),
        (
            [
                said("user", "a"),
                said("assistant", None, function_call={"name": "f", "arguments": "{n: 1"}),
            ],
            "arguments of its call of 'f' are not a JSON object",
        ),
    ],
)
def test_an_incomplete_conversation_is_named_or_skipped(read, caplog, messages, cause):
    rows = [{"messages": [said("user", "a"), said("assistant", "b")]}, {"messages": messages}]
    with pytest.raises(UserError, match=f"line 2: .*{cause}.*incomplete_rows=skip"):
        read("qwen2_5", rows)
    assert len(read("qwen2_5", rows, data={"incomplete_rows": "skip"})[1]) == 1
    assert "rows.jsonl, line 2" in caplog.text


def test_what_is_not_read_is_named_or_refused(read, caplog):
    row = {"messages": [said("user", "a", mood="glad"), said("assistant", "b")]}
    read("qwen2_5", [row | {"origin": "web", "chat_template_kwargs": {"effort": "low"}}])
    for name in ("not read: 'origin'", "have 'mood', which", "have 'effort', which"):
        assert name in caplog.text
    for more, cause in [({"images": ["a.png"]}, "Pictures"), ({"Stars": 1}, "may rate")]:
        with pytest.raises(UserError, match=cause):
            read("qwen2_5", [row | more])
    assert read("qwen2_5", [row | {"Stars": 1}], kind="completion")[1]
    with pytest.raises(UserError, match="cut short"):
        read("qwen2_5", [{"instruction": "a", "output": json.dumps(row["messages"])[:-9]}])
    with pytest.raises(UserError, match="no reply in it begins with"):
        read("qwen2_5", [{"text": "<start_of_turn>model\nb<end_of_turn>"}], chat_format="rendered")


@pytest.mark.parametrize("name", ["qwen2_5", "qwen3", "qwen3_5_nothink", "llama3_1", "gemma4"])
def test_tool_match_goes_by_the_calls_and_not_by_their_spelling(read, name):
    def written(*calls, content=""):
        reply = said("assistant", content, tool_calls=list(calls))
        return read(name, [{"messages": [said("user", "a"), reply]}])[1][0].references[0]

    right, other = call("pay", sum=5, to="Ann"), call("tide", port="Oslo")
    messages = [said("user", "a"), said("assistant", "", tool_calls=[right]), said("tool", "ok")]
    task, (*_, example) = read(
        name, [{"messages": [*messages, said("assistant", "Done.")], "tools": TOOLS}]
    )
    assert example.references == [written(right)]
    same = [written(right), written(call("pay", to="Ann", sum=5)), "Paying. " + written(right)]
    wrong = [call("pay", sum=6, to="Ann"), call("pay", sum=5), call("send", sum=5, to="Ann")]
    wrong = [
        *map(written, wrong),
        written(right)[:-3],
        written(other) + written(right),
        "Done.",
        "",
    ]
    assert [task.calls.match(text, example.calls) for text in same] == [1.0] * len(same)
    assert [task.calls.match(text, example.calls) for text in wrong] == [0.0] * len(wrong)
    assert [task.calls.match(text, []) for text in ("Done.", written(other))] == [1.0, 0.0]
    if name != "llama3_1":  # Its template takes one call.
        assert task.calls.match(written(other, right), [right["function"], other["function"]])
