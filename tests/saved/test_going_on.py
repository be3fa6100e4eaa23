"""A run that starts from an adapter, or goes on another day."""

import datetime
import http.server
import json
import threading

import huggingface_hub.constants
import pytest
import tiny_models
import transformers
import yaml
from taught_models import conversation, write_config
from tiny_runs import same_bits

from zo_precond.cli import main
from zo_precond.finetune.tasks import chat

ROWS = [{"messages": conversation(text, "yes"), "text": text, "label": "a"} for text in "xy"]
HEAD = "task={kind: classification_head, labels: [b, a]}"


@pytest.fixture
def config(tmp_path):
    tiny_models.causal(tmp_path / "base", "llama", num_hidden_layers=1)
    return write_config(tmp_path, ROWS, task={"kind": "completion", "max_new_tokens": 6})


def test_a_setting_for_an_adapter_applies_or_is_refused(config, tmp_path, capsys):
    shape = ["model.adapter=lora", "model.lora_rank=2", "model.lora_targets=[o_proj]"]
    assert main(["train", config, *shape]) == 0
    again = ["train", config, f"model.name={tmp_path}/run/model", f"output_dir={tmp_path}/next"]
    for other in [
        "lora_rank=8",
        "lora_alpha=1",
        "lora_targets=[up_proj]",
        "lora_targets=all-linear",
    ]:
        assert main([*again, "model.adapter=lora", f"model.{other}"]) == 2
        assert f"model.{other.partition('=')[0]} is" in capsys.readouterr().err
    assert main([*again, "model.adapter=prefix"]) == 2
    assert main([*again, HEAD]) == 2
    assert "has no classification head" in capsys.readouterr().err
    assert main([*again, *shape]) == 0


def test_an_adapters_head_is_used_with_its_own_labels(config, tmp_path, capsys):
    assert main(["train", config, "model.adapter=lora", HEAD]) == 0
    evaluate = ["evaluate", config, f"model.name={tmp_path}/run/model"]
    assert main(evaluate) == 2
    assert "has a classification head" in capsys.readouterr().err
    for _ in ("recorded in the adapter", "recorded only in its run"):
        assert main([*evaluate, HEAD.replace("b, a", "a, b")]) == 2
        assert "Write task.labels as [b, a]" in capsys.readouterr().err
        (tmp_path / "run/model/labels.json").unlink(missing_ok=True)


def test_a_template_keeps_the_day_on_which_the_run_began(config, tmp_path, monkeypatch):
    template = "{{ strftime_now('%d %b') }}" + tiny_models.CHAT_TEMPLATE
    (tmp_path / "base/chat_template.jinja").write_text(template)

    def train(day, name, steps):
        monkeypatch.setattr(chat, "_today", lambda: datetime.date(2026, 3, day))
        assert main(["train", config, f"output_dir={tmp_path / name}", f"train.steps={steps}"]) == 0
        return tmp_path / name / "model"

    whole, _ = train(1, "whole", 2), train(1, "resumed", 1)
    assert same_bits(whole, train(2, "resumed", 2))
    assert not same_bits(whole, train(2, "later", 2))
    assert (
        yaml.safe_load((tmp_path / "resumed/config.yaml").read_text())["task"]["date"]
        == "2026-03-01"
    )


def test_the_card_and_the_report_name_no_folder(config, tmp_path):
    assert main(["train", config, f"model.offload_folder={tmp_path}/scratch"]) == 0
    for name in ("model/README.md", "report.html"):
        text = (tmp_path / "run" / name).read_text(encoding="utf-8")
        assert "rows.jsonl" in text
        assert str(tmp_path) not in text


@pytest.mark.parametrize(
    ("status", "code", "advice"),
    [(403, "GatedRepo", "Accept its licence"), (404, "RevisionNotFound", "Check model.revision")],
)
def test_the_hubs_reason_is_passed_on(config, tmp_path, capsys, monkeypatch, status, code, advice):
    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(status)
            self.send_header("X-Error-Code", code)
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_GET = do_HEAD

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as hub:
        threading.Thread(target=hub.serve_forever, args=(0.01,), daemon=True).start()
        constants, address = huggingface_hub.constants, f"http://127.0.0.1:{hub.server_port}"
        files = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", files)
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        assert main(["evaluate", config, "model.name=owner/model", "model.revision=v2"]) == 2
        hub.shutdown()
    assert advice in capsys.readouterr().err


def test_a_translator_is_scored_after_the_language_that_it_writes(tmp_path, capsys):
    pieces = [(piece, -1.0) for piece in ("<s>", "<pad>", "</s>", "<unk>", "▁", "a", "b")]
    tokenizer = transformers.MBart50Tokenizer(vocab=pieces, src_lang="en_XX")
    sizes = {f"{side}_{key}": 2 for side in ("encoder", "decoder") for key in ("layers", "ffn_dim")}
    auto, base = transformers.AutoModelForSeq2SeqLM, tmp_path / "base"
    sizes |= {"d_model": 16, "init_std": 0.5, "decoder_start_token_id": 2}
    model = auto.from_pretrained(tiny_models.write(base, auto, "mbart", tokenizer, **sizes))
    model.generation_config.forced_bos_token_id = tokenizer.convert_tokens_to_ids("de_DE")
    model.generation_config.save_pretrained(base)
    task = {"kind": "completion", "template": "{x}", "completion": "{y}", "max_new_tokens": 4}
    config = write_config(tmp_path, [{"x": "ab", "y": "ba"}], task=task)

    for language, chosen in (("de_DE", []), ("it_IT", ["task.target_language=it_IT"])):
        tokenizer.tgt_lang = language
        encoded = tokenizer("ab", text_target="ba", return_tensors="pt")
        (labels,) = encoded.pop("labels")
        opened = labels.roll(1)[None]
        logits = model(**encoded, decoder_input_ids=opened).logits[0].log_softmax(-1)
        assert main(["train", config, f"output_dir={tmp_path / language}", *chosen]) == 0
        loss = json.loads((tmp_path / language / "summary.json").read_text())["final"]["loss"]
        assert loss == pytest.approx(
            -logits[range(len(labels)), labels][1:].mean().item(), abs=1e-4
        )
        saved = transformers.GenerationConfig.from_pretrained(tmp_path / language / "model")
        assert saved.forced_bos_token_id == labels[0]
    assert main(["preview", config]) == 0
    assert "Answer: de_DE⟦" in capsys.readouterr().out
