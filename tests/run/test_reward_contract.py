"""What a reward may rely on under TRL, it may rely on here."""

import json
import os
import sys

import pytest
import tiny_models
import torch
import transformers
import yaml
from tiny_runs import same_bits, summary_of

from zo_precond.cli import main
from zo_precond.finetune.config import load_config
from zo_precond.finetune.config.reward import load_functions
from zo_precond.finetune.models import loading
from zo_precond.finetune.scoring.replies.parsing import as_message
from zo_precond.finetune.scoring.reward_model import RewardModel
from zo_precond.finetune.training.job import load_data, load_job
from zo_precond.finetune.training.machine.processes import Processes

ROWS = [{"prompt": f"the film is {word}", "level": 2} for word in tiny_models.WORDS[:8]]
CONTRACT = """
import asyncio

gate = asyncio.Semaphore(1)

async def score(prompts, completions, completion_ids, level, trainer_state, log_metric, log_extra):
    async def one(ids):
        async with gate:
            await asyncio.sleep(0)
            return sum(token % 2 for token in ids)

    log_metric("step", trainer_state.global_step)
    log_extra("level", level)
    done = trainer_state.global_step / trainer_state.max_steps
    return [(1 + done) * odd for odd in await asyncio.gather(*map(one, completion_ids))]
"""


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return tiny_models.causal(tmp_path_factory.mktemp("base"), num_hidden_layers=1)


@pytest.fixture
def job(base, tmp_path):
    """Writes a reward and a config that trains on it, and gives the config's path."""

    def write(source, rows=ROWS, model=base, **task):
        (tmp_path / "judging.py").write_text(source)
        (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
        config = {
            "model": {"name": str(model)},
            "data": {"train": "rows.jsonl", "validation": "rows.jsonl"},
            "task": {"kind": "reward", "reward": "judging.py:score", "max_new_tokens": 3} | task,
            "train": {"steps": 2, "batch_size": 4},
            "output_dir": str(tmp_path / "run"),
        }
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        return str(tmp_path / "config.yaml")

    return write


def loaded(path):
    config, splits = load_data(load_config(path))
    return load_job(config, splits, Processes(config), trains=False)


def function_in(path):
    return load_functions([f"{path}:score"])[f"{path}:score"].function


def test_a_function_of_trls_whole_contract_trains_and_replays(job, tmp_path):
    assert main(["train", job(CONTRACT), "train.keep_best=false"]) == 0
    summary = summary_of(tmp_path / "run")
    assert (summary["initial"]["logged/step"], summary["final"]["logged/step"]) == (0, 2)
    assert main(["replay", str(tmp_path / "run"), "--output", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "again", tmp_path / "run/model")


@pytest.mark.filterwarnings("ignore")
def test_the_same_function_trains_under_trl(job, base, tmp_path):
    trl = pytest.importorskip("trl", minversion="1.0")
    from accelerate.state import AcceleratorState
    from datasets import Dataset

    job(CONTRACT)
    sizes = {"per_device_train_batch_size": 4, "num_generations": 2, "max_completion_length": 3}
    settings = trl.GRPOConfig(
        str(tmp_path), max_steps=2, use_cpu=True, bf16=False, save_strategy="no", **sizes
    )
    reward = function_in(tmp_path / "judging.py")
    try:
        trainer = trl.GRPOTrainer(str(base), reward, settings, Dataset.from_list(ROWS))
        assert trainer.train().global_step == 2
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("temperature", [0, 1])
def test_a_reward_that_is_equal_for_a_prompts_replies_moves_nothing(
    job, base, tmp_path, temperature
):
    source = "def score(prompts):\n    return [float(sum(map(ord, str(p)))) for p in prompts]"
    config = job(source, temperature=temperature)
    assert main(["train", config, "train.keep_best=false", "model.dtype=float32"]) == 0
    assert same_bits(tmp_path / "run/model", base)


SPOILERS = [
    """
def score(prompts, completions, notes, trainer_state):
    assert trainer_state.max_steps > 0
    trainer_state.max_steps = -1
    for prompt, note in zip(prompts, notes):
        assert len(prompt) == len(note) == 1 and prompt[0].pop("content")
        prompt.append(note.pop())
    return [len(reply[0]["content"]) for reply in completions]
""",
    "def score(prediction, row): return len(row['notes'].pop() + prediction)",
]


@pytest.mark.parametrize("source", SPOILERS, ids=["batch", "row"])
def test_a_reward_that_changes_its_arguments_changes_no_row(job, source):
    rows = [{"prompt": [{"role": "user", "content": r["prompt"]}], "notes": ["a"]} for r in ROWS]
    assert main(["train", job(source, rows, reward_columns=["notes"])]) == 0


def test_each_job_imports_its_own_neighbours(tmp_path):
    for value in (1, 2):
        (folder := tmp_path / str(value)).mkdir()
        (folder / "scale.py").write_text(f"VALUE = {value}")
        (folder / "judging.py").write_text("from scale import VALUE\ndef score(): return VALUE")
        assert function_in(folder / "judging.py")() == value


def test_a_file_with_a_librarys_name_does_not_replace_it(tmp_path):
    (tmp_path / "json.py").write_text("import json\ndef score(): return json.loads('3')")
    assert function_in(tmp_path / "json.py")() == 3
    assert sys.modules["json"] is json


@pytest.mark.parametrize("method", ["spawn", *["fork"] * hasattr(os, "fork")])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_pool_can_run_the_files_functions(tmp_path, method):
    (tmp_path / "pooled.py").write_text(
        "import multiprocessing\ndef double(n): return 2 * n\ndef score():\n"
        f"    with multiprocessing.get_context({method!r}).Pool(1) as pool:\n"
        "        return pool.map_async(double, [1, 2]).get(60)\n"
    )
    assert function_in(tmp_path / "pooled.py")() == [2, 4]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_of_the_reward_ends_when_it_is_told_to(job):
    source = """
import multiprocessing, signal, time

def score(level):
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(5,))
    child.start()
    child.terminate()
    child.join()
    assert child.exitcode == -signal.SIGTERM
    return level
"""
    assert main(["train", job(source), "train.steps=1"]) == 0


def test_a_rewards_own_model_is_not_autocast(job, monkeypatch):
    monkeypatch.setattr(loading, "has_fast_products", lambda *_: True)
    source = "from torch import eye\ndef score(level): return (eye(len(level)) @ eye(len(level)))"
    assert main(["train", job(source + "[0].numpy()"), "train.steps=1"]) == 0


def test_the_ids_are_those_that_generate_gives(job, base, tmp_path):
    model = transformers.AutoModelForCausalLM.from_pretrained(base)
    tokenizer = transformers.AutoTokenizer.from_pretrained(base)

    def generated(row):
        inputs = tokenizer(row["prompt"], return_tensors="pt")
        tokens = model.generate(**inputs, max_new_tokens=3, do_sample=False, pad_token_id=0)
        return tokens[0, inputs["input_ids"].shape[1] :].tolist()

    model.generation_config.eos_token_id = [0, generated(ROWS[0])[1]]
    model.save_pretrained(tmp_path / "ending")
    tokenizer.save_pretrained(tmp_path / "ending")
    rows = [row | {"right": generated(row)} for row in ROWS]
    assert len(rows[0]["right"]) < 3
    source = "def score(completion_ids, right): return [*map(list.__eq__, completion_ids, right)]"
    config = job(source, rows, tmp_path / "ending", chat_format="none")
    assert loaded(config).evaluate()["reward"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "<think>so</think>yes",
        '<tool_call>{"name": "f", "arguments": {}}</tool_call>',
        "<tool_call>{",
        "no",
    ],
)
def test_a_reply_is_parsed_as_trl_parses_it(text):
    pytest.importorskip("trl", minversion="1.21")
    pytest.importorskip("transformers", minversion="5.13")
    from trl.chat_template_utils import parse_response, qwen3_template

    tokenizer = tiny_models.byte_tokenizer()
    tokenizer.response_template = qwen3_template
    prompt, ids = tokenizer.encode("<|im_start|>assistant\n"), tokenizer.encode(text + "<eos>")
    assert as_message(tokenizer, text, ids, prompt) == parse_response(tokenizer, ids, prefix=prompt)


@pytest.mark.parametrize("task", [{}, {"messages_column": "prompt"}])
def test_a_begun_reply_is_continued(job, task):
    prompt = [{"role": "user", "content": "a film"}, {"role": "assistant", "content": "It is"}]
    source = "def score(prompts): return [len(prompt) for prompt in prompts]"
    ready = loaded(job(source, [{"prompt": prompt}], **task))
    tokenizer = ready.loaded.tokenizer
    right = tokenizer.apply_chat_template(prompt, continue_final_message=True, return_dict=False)
    assert ready.validation[0].prompt == right
    assert ready.evaluate()["reward"] == 2


@pytest.mark.parametrize(
    ("model_type", "padding", "side"),
    [("gpt2", 0, "left"), ("gpt2", 5, "right"), ("gpt2", None, "right"), ("fnet", 0, "right")],
)
def test_a_reward_model_scores_a_text_as_transformers_does_alone(
    tmp_path, model_type, padding, side
):
    tokenizer, auto_class = (
        tiny_models.byte_tokenizer(),
        transformers.AutoModelForSequenceClassification,
    )
    tokenizer.pad_token = "<eos>"
    settings = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    settings |= {"num_labels": 1, "pad_token_id": padding, "initializer_range": 0.3}
    tiny_models.write(tmp_path, auto_class, model_type, tokenizer, **settings)
    saved = tmp_path / "tokenizer_config.json"
    saved.write_text(json.dumps(json.loads(saved.read_text()) | {"padding_side": side}))
    model, replies = auto_class.from_pretrained(tmp_path), [" is good", " is very very very bad"]
    alone = [model(torch.tensor([tokenizer.encode(f"a{text}")])).logits.item() for text in replies]
    found = RewardModel(str(tmp_path), torch.device("cpu"))(["a", "a"], replies)
    assert found == pytest.approx(alone, abs=1e-5)


def test_a_reward_model_reads_as_many_tokens_as_it_has_positions(tmp_path):
    tokenizer, auto_class = (
        tiny_models.byte_tokenizer(),
        transformers.AutoModelForSequenceClassification,
    )
    settings = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    settings |= {"num_labels": 1, "pad_token_id": 1, "max_position_embeddings": 12}
    tiny_models.write(tmp_path, auto_class, "roberta", tokenizer, **settings)
    last = torch.tensor([tokenizer.encode(tiny_models.TEXT + " fun")[-10:]])
    found = RewardModel(str(tmp_path), torch.device("cpu"))([tiny_models.TEXT], [" fun"])
    assert found == pytest.approx([auto_class.from_pretrained(tmp_path)(last).logits.item()])


@pytest.mark.parametrize(("scale", "steps"), [(0.01, 12), (-1, 11), (-1, 10)])
def test_an_edited_reward_scores_the_start_and_the_best_again(job, tmp_path, scale, steps):
    source = "from scale import SCALE\ndef score(completion_ids):\n"
    config = job(source + "    return [SCALE * sum(t % 2 for t in ids) for ids in completion_ids]")
    (tmp_path / "scale.py").write_text("SCALE = 1")
    assert main(["train", config, "train.steps=10", "train.keep_checkpoints=1"]) == 0
    before = summary_of(tmp_path / "run")
    best = before["saved_step"]  # Steps 2, 4 and 8 are evaluated too, so it need not be the last.
    assert best > 0
    (tmp_path / "scale.py").write_text(f"SCALE = {scale}")
    assert main(["train", config, f"train.steps={steps}"]) == 0
    after = summary_of(tmp_path / "run")
    assert after["initial"]["reward"] == pytest.approx(scale * before["initial"]["reward"])
    rewards = {0: after["initial"]["reward"], 10: scale * before["last"]["reward"]}
    rewards[best] = scale * before["final"]["reward"]
    rewards[steps] = after["last"]["reward"]
    assert rewards[after["saved_step"]] == pytest.approx(max(rewards.values()))
    # Whether the last step beats both depends on the seed. The worse of the two never wins.
    assert after["saved_step"] != (best if scale < 0 else 0)
    saved = loaded(job((tmp_path / "judging.py").read_text(), model=tmp_path / "run/model"))
    assert after["final"]["reward"] == pytest.approx(saved.evaluate()["reward"])
