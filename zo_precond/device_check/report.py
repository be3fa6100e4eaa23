"""The report's text, which says nothing of who ran it or where."""

import getpass
import platform
import re
import traceback
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil
import torch

_LIBRARIES = (
    *("zo-precond", "torch", "triton", "numba", "numpy"),
    *("transformers", "accelerate", "peft", "bitsandbytes", "torchao"),
)
_PACKAGE = Path(__file__).parents[1]
_LONGEST_ERROR = 600
# In quotes, a path runs to the closing one. Outside, only its folders may have spaces.
_ROOT = r"(?:[A-Za-z]:[\\/]|~?/|\\\\)"
_PATH = re.compile(
    rf"""(?<=['"]){_ROOT}[^'"]+(?=['"])"""
    rf"""|(?:(?<![\w/])|(?<=-[IL])){_ROOT}(?=\S)"""
    rf"""(?:[^\s\\/:,]+(?: [^\s\\/:,]+){{0,3}}[\\/]+)*[^\s'",:)]*"""
)


class CheckFailed(Exception):
    """The device gave a wrong result."""


def show(name: str, value: str, end: str = "\n") -> None:
    print(f"{name:<28}{anonymous(value)}", end=end, flush=True)


def describe_machine(device: torch.device) -> dict[str, str]:
    versions = {}
    for library in _LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            versions[library] = "not installed"
    try:
        hardware = _hardware(device)
    except Exception as error:  # A broken driver is what the report is for.
        hardware = describe_error(error)
    system = platform.mac_ver()[0] or platform.release()
    return versions | {
        "Python": platform.python_version(),
        "System": f"{platform.system()} {system}, {platform.machine()}",
        "Host": f"{torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "Device": f"{device} ({hardware})",
    }


def describe_error(error: Exception) -> str:
    """One line, with the last place in this package that the error passed through."""
    if isinstance(error, CheckFailed):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    last = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)][-1]
    place = Path(last.filename).relative_to(_PACKAGE).as_posix()
    message = anonymous(str(error))[:_LONGEST_ERROR]
    return f"{type(error).__name__} at {place}:{last.lineno}: {message}"


def anonymous(text: str) -> str:
    """`text` on one line, in ASCII, without paths or the names of the user and the machine."""
    with suppress(RuntimeError):
        if (home := Path.home()) != home.parent:
            text = text.replace(str(home), "~")
    text = _PATH.sub("<path>", re.sub(r"\s*\n\s*", " ", text))
    names = {"<host>": platform.node()}
    with suppress(OSError, KeyError):
        names["<user>"] = getpass.getuser()
    for stand_in, name in names.items():
        if name:
            text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", stand_in, text)
    return text.encode("ascii", "backslashreplace").decode()


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        memory = card.total_memory / 2**30
        return f"{card.name}, capability {card.major}.{card.minor}, {memory:.0f} GiB, {runtime}"
    if device.type == "mps":
        return torch.backends.mps.get_name()
    if device.type == "cpu":
        # Older versions of torch lack this function.
        features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
        return str(features.get("cpu_name", platform.processor()))
    return torch.get_device_module(device).get_device_name(device)
