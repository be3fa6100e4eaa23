"""docs/config.md follows the schema."""

import runpy
from pathlib import Path

from zo_precond.finetune.config import RunConfig, load_config
from zo_precond.settings import schema

DOCS = Path(__file__).parents[2] / "docs"


def test_every_key_has_a_description():
    assert not [key for key, field in schema.dotted_fields(RunConfig) if not field.description]


def test_the_page_is_current():
    expected = runpy.run_path(str(DOCS / "update_config_page.py"))["render"]()
    page = (DOCS / "config.md").read_text(encoding="utf-8")
    assert page == expected, "Run: python docs/update_config_page.py"


def test_the_pages_example_loads(tmp_path):
    page = (DOCS / "config.md").read_text(encoding="utf-8")
    (tmp_path / "example.yaml").write_text(page.split("```yaml")[1].split("```")[0])
    assert load_config(tmp_path / "example.yaml").optimizer.num_samples == 256
