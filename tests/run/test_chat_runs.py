"""Rated chats, tool calls and the user's own figures, through the commands."""

import io
import json
import shlex
import sys
from pathlib import Path

import pytest
import tiny_models
from chat_spellings import TOOLS, call, model_with, save
from tiny_runs import snapshot, summary_of

from zo_precond.cli import main
from zo_precond.finetune.commands.preview import preview
from zo_precond.finetune.config import load_config
from zo_precond.finetune.data.fields import chat_formats
from zo_precond.finetune.data.fields.preferences import read_feedback
from zo_precond.finetune.data.fields.rows import each_row
from zo_precond.finetune.training.job import load_data


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return str(tiny_models.causal(tmp_path_factory.mktemp("base"), max_position_embeddings=512))


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def init(base, capsys):
    """The config, or else the error."""

    def run(rows, *options, model=base, how="jsonl"):
        path = save(rows, Path(f"rows.{how}"), how)
        capsys.readouterr()
        named = ["--model", model] if model else []
        failed = main(["init", path, "--output", "job.yaml", "--overwrite", *named, *options])
        return " ".join(capsys.readouterr().err.split()) if failed else load_config("job.yaml")

    return run


def chat(question, reply, **more):
    turns = [{"role": "user", "content": question}, {"role": "assistant", "content": reply} | more]
    return {"messages": turns}


def ratings_of(config):
    config, splits = load_data(config)
    found = [read_feedback(config.task, row) for rows in splits for row in each_row(rows)]
    return {(one.wholes[0].messages[-1]["content"], one.is_good) for one in found}


@pytest.mark.parametrize("is_whole", [False, True])
def test_init_asks_about_a_rating_and_its_options_work(init, is_whole):
    def row(n):
        asked, reply = f"what of film {n}?", "it is good" if n % 2 else "go away now"
        cells = chat(asked, reply) if is_whole else {"prompt": asked, "response": reply}
        return cells | {"Star rating": [1, 5, 2, 4][n % 4]}

    rows = list(map(row, range(24)))
    every, rated = (text.partition(". ")[0] for text in init(rows).split(" add ")[1:])
    assert not Path("job.yaml").exists()
    assert init(rows, *every.split()).task.kind == "completion"
    right = {("it is good", True), ("go away now", False)}
    assert ratings_of(init(rows, *shlex.split(rated))) == right
    thumbs = [r | {"Star rating": "👍" if n % 2 else "👎"} for n, r in enumerate(rows)]
    assert ratings_of(init(thumbs)) == right


def test_init_reads_a_schema_and_a_question_and_asks_about_more(init):
    def row(n):
        schema, question = f"CREATE TABLE t{n} (id INT, hue TEXT)", f"what hue has item {n}?"
        return {"schema": schema, "question": question, "query": f"SELECT hue FROM t{n}"}

    task = init(list(map(row, range(20)))).task
    assert (task.input_columns(), task.completion) == (["schema", "question"], "{query}")
    rows = [row(n) | {"hint": f"look at the table {n}"} for n in range(20)]
    flags = "--text-column schema --text-column question --text-column hint"
    assert flags in init(rows)
    assert init(rows, *flags.split()).task.input_columns() == ["schema", "question", "hint"]


def test_init_gives_tools_a_template_or_says_what_is_lost(init):
    rows = [chat(f"tide {n}?", "", tool_calls=[call("tide", port=f"{n}")]) for n in range(12)]
    chosen = init(rows, model=None)
    assert (chosen.task.chat_template == "chatml-tools") == ("SmolLM2" in chosen.model.name)
    assert "rows.jsonl, line" in (error := init(rows))
    assert "leaves out its tool calls" in error
    assert '"name": "tide"' in preview(init(rows, "task.chat_template=chatml-tools"))


def test_init_takes_text_in_the_model_s_template(init, tmp_path):
    model = str(model_with(tmp_path / "model", "qwen2_5"))
    turns = ("system\nbe brief", "user\nfar {}?", "assistant\nyes")
    text = "".join(f"<|im_start|>{turn}<|im_end|>\n" for turn in turns)
    rows = [{"text": text.format(n)} for n in range(12)]
    assert "Name its model with --model" in init(rows, model=None)
    config = init(rows, model=model)
    assert config.task.system == "be brief"
    assert preview(config, 1).endswith("assistant\n⟦yes<|im_end|>⟧")


@pytest.mark.parametrize("replies", [("chosen", "rejected"), ("completion",)])
def test_a_table_keeps_the_space_between_a_prompt_and_its_reply(init, replies):
    rows = [
        {"prompt": f"the {n} film is"} | {r: f" so very {r}" for r in replies} for n in range(12)
    ]
    assert preview(init(rows, how="csv")) == preview(init(rows))


@pytest.mark.parametrize("is_implicit", [False, True])
def test_pairs_of_one_prompt_stay_on_one_side(init, is_implicit):
    def pair(n):
        chats = [chat(f"film {n % 10}?", f"{word} {n}")["messages"] for word in ("good", "bad")]
        own = {"prompt": chats[0][:1], "chosen": chats[0][1:], "rejected": chats[1][1:]}
        return dict(zip(("chosen", "rejected"), chats, strict=True)) if is_implicit else own

    config, splits = load_data(init(list(map(pair, range(50))), "data.validation_fraction=0.3"))
    train, held = ({str(read_feedback(config.task, r).prompt) for r in each_row(s)} for s in splits)
    assert (len(train), len(held), len(splits.validation)) == (7, 3, 15)


def test_a_run_reports_tool_match_and_the_user_s_figure_chooses_its_model(
    init, monkeypatch, capsys
):
    rows = [
        chat(f"tide {n}?", "", tool_calls=[call("tide", port="Oslo")])
        | {"tools": TOOLS[:1], "depth": 3}
        for n in range(6)
    ]
    Path("checks.py").write_text(
        "def deep(prediction, row):\n    return float(row['depth'])\n"
        "def even(completions, depth, **more):\n    return [d * 2 for d in depth]\n"
    )
    own = ["task.figures=[checks.py:deep, checks.py:even]", "train.metric=deep"]
    short = ["train.steps=2", "train.batch_size=2", "task.max_new_tokens=3", "optimizer.N=0"]
    init(rows, "task.chat_template=chatml-tools", *own, *short)
    assert main(["train", "job.yaml"]) == 0
    summary = summary_of(Path("runs/job"))
    assert [summary["final"][name] for name in ("deep", "even", "tool_match")] == [3, 6, 0]
    assert (summary["metric"], summary["saved_step"]) == ("deep", 0)
    assert "&#34;port&#34;: &#34;Oslo&#34;" in Path("runs/job/report.html").read_text()

    Path("checks.py").unlink()
    Path("tools.json").write_text(json.dumps(TOOLS))
    replies = iter(['<tool_call>\n{"name": "tide", "arguments": {}}\n</tool_call>', "At six."])
    asked = []

    def answer(task, row, say):
        asked.append(task.loaded.tokenizer.decode(task.example_of(row, labelled=False).prompt))
        return task._reply(next(replies)), False

    monkeypatch.setattr("zo_precond.finetune.tasks.chat.Chat.answer_aloud", answer)
    monkeypatch.setattr(sys, "stdin", io.StringIO("when?\n06:00\n"))
    assert main(["chat", "runs/job", "--tools", "tools.json"]) == 0
    assert "The pay." in asked[0]
    assert asked[1].endswith("<|im_start|>tool\n06:00<|im_end|>\n<|im_start|>assistant\n")
    assert main(["chat", "runs/job", "--tools", "job.yaml"]) == 2
    assert "must hold a JSON list of tools" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [{"port": "Oslo"}, '{"port": "Oslo"}'])
def test_a_run_that_began_on_misread_calls_predicts_and_does_not_go_on(init, capsys, arguments):
    calls = [{"type": "function", "function": {"name": "tide", "arguments": arguments}}]
    rows = [chat(f"tide {n}?", "", tool_calls=calls) for n in range(6)]
    short = ["train.steps=1", "train.batch_size=2", "task.max_new_tokens=2", "optimizer.N=0"]
    init(rows, "task.chat_template=chatml-tools", *short)
    assert main(["train", "job.yaml"]) == 0
    stored = json.loads((path := Path("runs/job/run.json")).read_text())
    path.write_text(json.dumps({key: stored[key] for key in stored.keys() - {"reading"}}))
    before, is_misread = snapshot(Path("runs/job")), isinstance(arguments, str)
    assert main(["train", "job.yaml", "train.steps=2"]) == 2 * is_misread
    assert ("misread the tool calls" in capsys.readouterr().err) == is_misread
    assert (snapshot(Path("runs/job")) == before) == is_misread
    assert main(["predict", "runs/job", "--text", "tide?"]) == 0


def test_a_run_that_learned_messages_as_text_does_not_go_on(base, monkeypatch, capsys):
    reply = [{"role": "assistant", "content": "b"}]
    save([{"prompt": f"a {n}", "completion": reply} for n in range(6)], Path("rows.jsonl"), "jsonl")
    config = {"model": {"name": base}, "data": {"train": "rows.jsonl"}, "output_dir": "run"}
    Path("job.yaml").write_text(json.dumps(config | {"task": {"max_new_tokens": 2}}))
    with monkeypatch.context() as earlier:
        earlier.setattr(chat_formats, "_has_messages", lambda row: False)
        assert main(["train", "job.yaml", "train.steps=1", "optimizer.N=0"]) == 0
    stored = json.loads((path := Path("run/run.json")).read_text())
    path.write_text(json.dumps({key: stored[key] for key in stored.keys() - {"reading"}}))
    assert main(["train", "job.yaml", "train.steps=2"]) == 2
    assert "misread the messages" in capsys.readouterr().err
