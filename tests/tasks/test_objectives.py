import pytest
import torch
from plain_scoring import REVIEWS, SENTIMENT, batch_of


def predicting(task, predictions):
    """Make the task predict these classes for REVIEWS, whose labels are 1, 0, 0, 1, 1."""
    prompts = [tuple(example.prompt) for example in batch_of(task, REVIEWS).examples]
    scores = dict(zip(prompts, torch.eye(2)[predictions], strict=True))
    task.scores = lambda batch: torch.stack([scores[tuple(e.prompt)] for e in batch.examples])
    return [batch_of(task, REVIEWS[:2]), batch_of(task, REVIEWS[2:])]


def figures(task, batches):
    totals = [task.evaluate(batch) for batch in batches]
    return task.summarize({key: sum(part[key][0] for part in totals) / 5 for key in totals[0]})


@pytest.mark.parametrize(("objective", "value"), [("accuracy", 4 / 5), ("f1", (2 / 3 + 6 / 7) / 2)])
def test_a_metric_is_the_same_in_training_and_evaluation(make_task, objective, value):
    task = make_task("gpt2", **SENTIMENT, objective=objective)
    batches = predicting(task, [1, 1, 0, 1, 1])
    assert task.objective(batches).item() == pytest.approx(1 - value)
    assert figures(task, batches).keys() == {"loss", "accuracy", objective}
    assert figures(task, batches)[task.metric] == pytest.approx(value)
    assert task.couples_rows == (objective == "f1")


def test_a_broken_model_has_no_accuracy(make_task):
    task = make_task("gpt2", **SENTIMENT, objective="accuracy")
    task.loaded.model.transformer.ln_f.bias.data.fill_(torch.nan)
    assert task.objective([batch_of(task, REVIEWS)]).isnan()


def reward_file(folder, body):
    path = folder / "rewards.py"
    path.write_text(f"def score(prediction, row):\n    return {body}\n")
    return f"{path}:score"


def test_the_reward_sees_the_prediction_and_the_row(make_task, tmp_path):
    reward = reward_file(tmp_path, "len(row['text']) * (prediction != row['label'])")
    task = make_task("gpt2", **SENTIMENT, objective="reward", reward=reward)
    batches = predicting(task, [1, 1, 0, 1, 1])
    assert task.objective(batches).item() == pytest.approx(-len("dull") / 5)
    assert figures(task, batches)["reward"] == pytest.approx(len("dull") / 5)


def test_generated_text_can_be_rewarded(make_task, tmp_path):
    reward = reward_file(tmp_path, "len(prediction)")
    task = make_task("gpt2", kind="completion", objective="reward", reward=reward, max_new_tokens=3)
    batch = batch_of(task, [{"prompt": row["text"], "completion": " a"} for row in REVIEWS])
    total = sum(len(result["prediction"].strip()) for result in task.predict(batch))
    assert total > 0
    assert task.objective([batch]).item() == pytest.approx(-total / 5)
    assert task.evaluate(batch)["reward"] == (total, 5)
