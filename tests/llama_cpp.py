"""The real llama.cpp and Ollama, from the PATH. scripts/test installs them."""

import json
import os
import shutil
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress

import numpy as np
from tiny_runs import free_port

_HEADERS = {"Content-Type": "application/json"}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def program(name):
    path = shutil.which(name)
    assert path, f"{name} is not on the PATH. Run the tests through scripts/test."
    return path


def read(model, prompt):
    """The tokens of `prompt` as plain text, and the logits after it."""
    folder = model.with_suffix(".logits")
    command = [program("llama-debug"), "-m", model, "-p", prompt, "--no-escape", "-t", "1"]
    command += ["--save-logits", "--logits-output-dir", folder, "-fit", "off", "-fa", "off"]
    done = subprocess.run([*command, "--tensor-filter", "^$"], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    (tokens,) = folder.glob("*-tokens.bin")
    logits = tokens.with_name(tokens.name.replace("-tokens", ""))
    return np.fromfile(tokens, np.int32).tolist(), np.fromfile(logits, np.float32)


def tokenize(model, text):
    command = [program("llama-tokenize"), "-m", model, "--stdin", "--ids", "--no-escape"]
    done = subprocess.run(command, input=text.encode(), capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    return json.loads(done.stdout)


@contextmanager
def serving(model):
    """Yields a function that posts to a server of `model`, which has its default settings."""
    port = free_port()
    command = [program("llama-server"), "-m", model, "--host", "127.0.0.1", "--port", str(port)]
    with _server([*command, "-t", "1", "-np", "1"], port, "health", model.parent) as post:
        yield post


@contextmanager
def ollama(modelfile):
    """As `serving`, for an Ollama of its own that knows the model as "tuned"."""
    port, home = free_port(), modelfile.parent / "ollama"
    settings = {"HOME": str(home), "OLLAMA_MODELS": str(home), "OLLAMA_NO_CLOUD": "1"}
    settings = os.environ | settings | {"OLLAMA_HOST": f"127.0.0.1:{port}"}
    home.mkdir()
    with _server([program("ollama"), "serve"], port, "api/version", home, settings) as post:
        command = [program("ollama"), "create", "tuned", "-f", modelfile]
        done = subprocess.run(command, env=settings, capture_output=True, timeout=600)
        assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
        yield post


@contextmanager
def _server(command, port, health, folder, environment=None):
    def post(path, **body):
        data, address = json.dumps(body).encode() if body else None, f"http://127.0.0.1:{port}"
        request = urllib.request.Request(f"{address}/{path}", data, _HEADERS)
        with _DIRECT.open(request, timeout=600) as response:
            return json.load(response)

    with (log := folder / "server.log").open("wb") as file:
        server = subprocess.Popen(command, stdout=file, stderr=file, env=environment)
    try:
        for _ in range(2400):
            assert server.poll() is None, log.read_text(errors="replace")[-2000:]
            with suppress(OSError):
                post(health)
                break
            time.sleep(0.05)
        yield post
    finally:
        server.terminate()
        server.wait()


def reply(post, messages, **settings):
    """The text, and whether the model ended it."""
    (choice,) = post("v1/chat/completions", messages=messages, **settings)["choices"]
    return choice["message"]["content"], choice["finish_reason"] == "stop"
