"""Every page's examples work, in the order that it gives them, on tiny models and short runs."""

import shutil

import huggingface_hub.constants
import pytest
import readers_folder
from accelerate.state import AcceleratorState
from follower import follow
from manual_pages import PAGES, Block, blocks

from zo_precond.finetune.config.train import LIMITS
from zo_precond.finetune.training import run as training
from zo_precond.settings.errors import UserError

# The API page's examples are doctests, which their own modules' tests run.
WITH_EXAMPLES = [page for page in PAGES if blocks(page) and page.name != "api.md"]
EXTRAS = ("bitsandbytes", "lightning", "trl")


def shortened(config):
    """One step, few validation rows and short generations. The config was validated as written."""
    changes = {
        "train": dict.fromkeys(LIMITS) | {"steps": 1},
        "data": {"max_validation_rows": 4, "max_train_rows": 16},
    }
    if config.task.kind in ("completion", "question_answering", "language_modeling", "reward"):
        changes["task"] = {"max_new_tokens": 2}
    return config.model_copy(
        update={name: getattr(config, name).model_copy(update=new) for name, new in changes.items()}
    )


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return readers_folder.write_models(tmp_path_factory.mktemp("models"))


@pytest.fixture(scope="module")
def furnished(models, tmp_path_factory):
    return readers_folder.furnish(tmp_path_factory.mktemp("reader"), models)


@pytest.fixture
def variables(models, furnished, tmp_path, monkeypatch):
    """Enters a new reader's folder, from which the hub and its cache are out of reach."""
    shutil.copytree(furnished, tmp_path, symlinks=True, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "no cache"))
    run = training.run
    monkeypatch.setattr(training, "run", lambda config: run(shortened(config)))
    yield readers_folder.variables(models)
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_reader_can_follow_the_page(page, variables):
    for block in blocks(page):
        for extra in EXTRAS:
            if f"import {extra}" in block.text or f"from {extra} " in block.text:
                pytest.importorskip(extra)
        if "quantize=nf4" in block.text:
            pytest.importorskip("bitsandbytes")
        try:
            follow(block, variables)
        except (Exception, SystemExit) as error:
            error.add_note(f"In the block at {page.name}:{block.line}")
            raise


@pytest.mark.parametrize(
    ("language", "text", "error"),
    [
        ("python", "from zo_precond import Adam", ImportError),
        ("yaml", "train: {stepz: 1}", UserError),
        ("yaml", "task: {kind: completion, template: '{no_such_column}'}", UserError),
        ("sh", "zo-precond evaluate runs/never-trained", AssertionError),
        ("sh", "zo-precond train CONFIG --no-such-option", SystemExit),
        ("sh", "torchrun -m zo_precond train missing.yaml", AssertionError),
        ("sh", "python benchmarks/missing.py", AssertionError),
        ("sh", 'pip install ".[missing]"', AssertionError),
    ],
)
def test_a_broken_example_fails(language, text, error, variables):
    with pytest.raises(error):
        follow(Block(language, text, 1), variables)
