"""`push`, against a stand-in for the hub on loopback."""

import base64
import http.server
import json
import shutil
import threading

import huggingface_hub.constants
import pytest
import transformers
from tiny_runs import free_port

from zo_precond.cli import main


class Hub(http.server.BaseHTTPRequestHandler):
    """Holds one repository, in `server.private` and `server.files`."""

    def do_GET(self):
        siblings = [{"rfilename": name} for name in self.server.files]
        status = 404 if self.server.private is None else 200
        self.answer(status, id="me/tuned", private=self.server.private, siblings=siblings)

    def do_POST(self):
        hub, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        address = f"http://127.0.0.1:{hub.server_port}/me/tuned"
        if hub.refusal:
            self.answer(hub.refusal, error="Not for you")
        elif self.path == "/api/repos/create":
            exists, asked = hub.private is not None, json.loads(body)
            if not exists:
                hub.private = bool(asked.get("private")) or asked.get("visibility") == "private"
            self.answer(409 if exists else 200, url=address)
        elif "/preupload/" in self.path:
            how = {"uploadMode": "regular", "shouldIgnore": False}
            self.answer(200, files=[file | how for file in json.loads(body)["files"]])
        elif "/commit/" in self.path:
            for line in map(json.loads, body.splitlines()):
                if line["key"] == "file":
                    hub.files[line["value"]["path"]] = base64.b64decode(line["value"]["content"])
                elif line["key"] == "deletedFile":
                    del hub.files[line["value"]["path"]]
            self.answer(200, commitUrl=f"{address}/commit/{'a' * 40}", commitOid="a" * 40)
        else:
            self.answer(200)

    def answer(self, status, **content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    server.private, server.files, server.refusal = None, {}, None
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    constants = huggingface_hub.constants
    monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setenv("HF_TOKEN", "made-up")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture(scope="module")
def merged(chat_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pushed") / "merged"
    assert main(["merge", str(chat_run), "--output", str(folder)]) == 0
    return folder


def push(source, *options, name="me/tuned"):
    return main(["push", str(source), name, *options])


def test_a_model_goes_up_in_private_with_no_rows_and_no_folders(hub, merged, chat_run, tmp_path):
    folder = shutil.copytree(merged, tmp_path / "model")
    shutil.copy(chat_run.parent / "rows.jsonl", folder)
    settings = json.loads((folder / "tokenizer_config.json").read_text())
    settings["name_or_path"] = str(chat_run)
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    with (folder / "README.md").open("a") as card:
        card.write(f"model:\n  offload_folder: {chat_run}\n    scratch\n  adapter: lora\n")

    assert push(folder) == 0
    assert hub.private
    assert hub.files["README.md"].endswith(b"model:\n  adapter: lora\n")
    everything = b"".join(hub.files.values())
    for secret in (str(chat_run.parent), "red caf", "{{ .x }}"):
        assert secret.encode() not in everything
    for name, content in hub.files.items():
        (tmp_path / name).write_bytes(content)
    write = transformers.pipeline("text-generation", str(tmp_path))
    asked = [{"role": "system", "content": "no"}, {"role": "user", "content": "one"}]
    assert write(asked)[0]["generated_text"][-1]["content"] == " dog"


def test_nothing_becomes_public_or_is_replaced_unasked(hub, merged, capsys):
    hub.private = False
    assert push(merged) == 2
    assert "is public" in capsys.readouterr().err
    hub.files = {"adapter_config.json": b"{}", "notes.txt": b"mine"}
    assert push(merged, "--public") == 2
    assert "already holds adapter_config.json" in capsys.readouterr().err
    assert len(hub.files) == 2
    former = ["special_tokens_map.json", "merges.txt", "pytorch_model.bin", "chat_template.json"]
    hub.files |= dict.fromkeys(former, b"{}")
    assert push(merged, "--public", "--overwrite") == 0
    assert {"notes.txt", "model.safetensors"} <= hub.files.keys()
    assert hub.files.keys().isdisjoint(["adapter_config.json", *former])

    hub.private, hub.files = None, {}
    assert push(merged, "--public") == 0
    assert hub.private is False


def test_an_adapter_needs_a_base_that_others_can_load(hub, chat_run, tmp_path, capsys):
    assert push(chat_run) == 2
    assert "zo-precond merge" in capsys.readouterr().err
    assert hub.private is None
    run = shutil.copytree(chat_run, tmp_path / "run")
    path = run / "model/adapter_config.json"
    path.write_text(path.read_text().replace(str(chat_run.parent / "base"), "owner/base"))
    assert push(run) == 0
    assert hub.files.keys() == {path.name for path in (run / "model").iterdir()}
    assert json.loads(hub.files[path.name]) == json.loads(path.read_text())


@pytest.mark.parametrize(("status", "remedy"), [(401, "hf auth login"), (403, "may write")])
def test_a_refused_upload_says_why_and_what_to_do(hub, merged, capsys, status, remedy):
    hub.refusal = status
    assert push(merged) == 2
    message = capsys.readouterr().err
    assert "Not for you" in message
    assert remedy in message


def test_a_bad_name_and_a_hub_out_of_reach_are_named(hub, merged, capsys, monkeypatch):
    assert push(merged, name="a/b/c") == 2
    assert "no repository's name" in capsys.readouterr().err
    monkeypatch.setattr(huggingface_hub.constants, "ENDPOINT", f"http://127.0.0.1:{free_port()}")
    assert push(merged) == 2
    assert "Check the connection" in capsys.readouterr().err
