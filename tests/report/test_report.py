"""The report, from files with known contents."""

import json
import re
from html.parser import HTMLParser

import pytest

from zo_precond.finetune.report import chart, write_report
from zo_precond.settings.errors import UserError

MARKUP = '</pre><script>alert("x")</script><img src=x>{{ 7 * 191 }}'
SUMMARY = {
    "version": 1,
    "initial": {"loss": 1.0, "accuracy": 0.75, "f1": None},
    "final": {"loss": 0.5, "accuracy": 0.625, "f1": 0.5},
    "steps": 3,
    "saved_step": 3,
    "stopped_early": False,
    "forward_passes": 1000,
    "curvature_passes": 100,
    "seconds": 119.7,
    "peak_memory_bytes": 1.5e9,
    "processes": 1,
}
METRICS = [
    {"step": 0, "forward_passes": 0, "validation": {"loss": 1.0}},
    {"step": 1, "forward_passes": 200, "loss": 0.9},
    {"step": 2, "forward_passes": 400, "loss": None},
    {"step": 3, "forward_passes": 1000, "loss": 0.4},
    {"step": 3, "forward_passes": 1000, "validation": {"loss": 0.5}},
]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words.append(data)


def write_metrics(folder, rows):
    (folder / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture
def run(tmp_path):
    write_metrics(tmp_path, METRICS)
    traces = {"small": 1.0, "unmeasured": None, MARKUP: 3.0}
    tensors = [{"name": name, "size": 10, "trace": trace} for name, trace in traces.items()]
    (tmp_path / "curvature.json").write_text(json.dumps({"version": 1, "tensors": tensors}))
    (tmp_path / "summary.json").write_text(json.dumps(SUMMARY))
    (tmp_path / "config.yaml").write_text(
        f"model: {{name: '<img src=y>'}}\ntask: {{template: '{MARKUP}'}}"
    )
    return tmp_path


def test_it_states_the_figures(run):
    text = Page(write_report(run)).text
    assert "loss 1.0000 0.5000 -0.5000 better" in text
    assert "accuracy 0.7500 0.6250 -0.1250 worse" in text
    assert "f1 not finite 0.5000" in text
    assert "2 min 0 s" in text
    assert "not finite: 1." in text
    assert re.search(r"75\.0% small 10 1\.00e\+00 1\.00e-01 25\.0%", text)


def test_each_band_has_its_estimates_and_a_bar_for_its_weight(run):
    figures = ("layers", "curvature", "error", "weight")
    bands = [
        (["h.0.a", "h.0.b", "h.1.a"], 2.0, 0.5, 0.0),
        ([MARKUP], 4.0, 1.0, 0.25),
        (["h.0.a"], None, None, 1.0),
    ]
    bands = [dict(zip(figures, band, strict=True)) for band in bands]
    (run / "curvature.json").write_text(json.dumps({"version": 2, "tensors": [], "bands": bands}))
    page = Page(write_report(run))
    assert f"h.0.a to h.1.a 3 2.0000 ± 0.5000 0.0000 {MARKUP} 1 4.0000 ± 1.0000" in page.text
    assert "h.0.a 1 not finite ± not finite 1.0000" in page.text
    widths = [at["style"] for tag, at in page.tags if tag == "div" and "style" in at]
    assert widths == ["width: 0.0%", "width: 25.0%", "width: 100.0%"]
    assert "Curvature by tensor" not in page.text


def test_bands_of_version_1_are_shown_whole(run):
    band = {"source": "guide", "layers": ["h.0.a"], "slope": -0.5, "curvature": 2.0, "weight": 1.0}
    (run / "curvature.json").write_text(json.dumps({"version": 1, "tensors": [], "bands": [band]}))
    assert "h.0.a 1 guide -0.5000 2.0000 1.0000" in Page(write_report(run)).text


def test_points_stand_where_the_axes_say(run):
    marks = [at for tag, at in Page(write_report(run)).tags if tag == "circle"]
    places = [(float(mark["cx"]), float(mark["cy"])) for mark in marks]
    assert places == [(chart.LEFT, chart.TOP), (chart.RIGHT, chart.BOTTOM)]


def test_users_text_stays_text_and_nothing_is_fetched(run):
    page = Page(write_report(run))
    assert page.text.count(MARKUP) == page.text.count("<img src=y>") == 2
    assert not {tag for tag, _ in page.tags} & {"script", "img", "link", "iframe"}
    assert not any({"src", "href"} & set(attributes) for _, attributes in page.tags)


def test_a_run_that_was_killed_midway(run):
    (run / "summary.json").unlink()
    (run / "curvature.json").unlink()
    with (run / "metrics.jsonl").open("a") as file:
        file.write('{"step": 4, "forw')
    text = Page(write_report(run)).text
    assert "has not finished" in text
    assert "loss 1.0000 0.5000" in text
    assert "Curvature by tensor" not in text


@pytest.mark.parametrize("count", [0, 1, 2, 20_000])
def test_the_page_is_small_for_any_number_of_steps(run, count):
    steps = [{"step": i, "forward_passes": 9 * i, "loss": 0.7} for i in range(1, count + 1)]
    write_metrics(run, METRICS[:1] + steps)
    page = write_report(run)
    assert ("Training loss" in Page(page).text) == (count > 0)
    assert page.stat().st_size < 50_000


@pytest.mark.parametrize(
    "span", [(0, 0), (-1, -1), (0.3, 0.3001), (-0.9, 0.2), (0, 1e30), (1e-9, 3e-9)]
)
def test_ticks_enclose_the_values(span):
    ticks = chart.round_ticks(*span)
    slack = (ticks[1] - ticks[0]) * 1e-6
    assert ticks[0] - slack <= span[0] <= span[1] <= ticks[-1] + slack
    assert 3 <= len(set(map(chart.Axis(ticks, 0, 1).label, ticks))) == len(ticks) <= 9


def test_what_cannot_be_read_is_named(run):
    with pytest.raises(UserError, match="holds no run"):
        write_report(run / "missing")
    (run / "summary.json").write_text('{"version": 2}')
    with pytest.raises(UserError, match=r"summary\.json is of version 2"):
        write_report(run)
    (run / "metrics.jsonl").write_text("nonsense\n")
    with pytest.raises(UserError, match="line 1 is damaged"):
        write_report(run)


def write_inspection(folder, **parts):
    empty = {"version": 1, "before": [], "after": [], "confusion": []}
    (folder / "inspection.json").write_text(json.dumps(empty | parts))


def cells(*triples):
    return [dict(zip(("label", "prediction", "rows"), cell, strict=True)) for cell in triples]


def test_each_class_has_its_precision_and_recall(run):
    write_inspection(run, confusion=cells(("a", "a", 3), ("a", "b", 1), (MARKUP, "a", 2)))
    page = Page(write_report(run))
    assert "a 4 60.0% 75.0% 66.7%" in page.text
    assert f"{MARKUP} 2 – 0.0% 0.0% b 0 0.0% – 0.0%" in page.text
    assert f"a {MARKUP} b a 3 0 1 {MARKUP} 2 0 0 b 0 0 0" in page.text
    assert "script" not in {tag for tag, _ in page.tags}


def test_too_many_classes_for_a_matrix_give_the_commonest_mistakes(run):
    write_inspection(run, confusion=cells(*((f"c{i}", f"c{i // 2}", i + 1) for i in range(200))))
    page = write_report(run)
    assert "Rows c199 c99 200 c198 c99 199" in Page(page).text
    assert page.stat().st_size < 50_000


def test_a_reward_leads_and_its_generations_stay_text(run):
    initial = {"length": 9.0, "reward/brief": 0.0, "reward": 0.25}
    final = {"length": 4.0, "reward/brief": 0.5, "reward": 0.75}
    summary = SUMMARY | {"objective": "reward", "initial": initial, "final": final}
    (run / "summary.json").write_text(json.dumps(summary))
    steps = [{"step": i, "forward_passes": 5 * i, "loss": -6.0 - i} for i in (1, 2)]
    write_metrics(run, [{"step": 0, "forward_passes": 0, "validation": initial}, *steps])
    before = {"prompt": MARKUP, "text": MARKUP, "tokens": 9, "cut": True, "reward": 0.25}
    after = before | {"text": "Yes.", "tokens": 2, "cut": False, "reward": 0.0}
    write_inspection(run, before=[before], after=[after])
    page = Page(write_report(run))
    assert re.search(
        r"Change reward 0.25.*better reward/brief.*length.* -5.0000 Progress", page.text
    )
    assert re.search(r"Training reward 7\.0 .* 8\.0 .*Validation reward ", page.text)
    assert "loss" not in page.text
    assert f"Before · reward 0.2500 · 9 tokens, cut off at the limit {MARKUP}" in page.text
    assert "After · reward 0.0000 · 2 tokens Yes." in page.text
    assert "script" not in {tag for tag, _ in page.tags}

    write_inspection(run, after=[after])
    assert "Before Not recorded." in Page(write_report(run)).text
