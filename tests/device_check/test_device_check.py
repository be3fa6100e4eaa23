"""Each check passes on a sound device, and fails on an imitation of a faulty one."""

import getpass
import logging
import platform
import warnings
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from mps_imitation import RefusedOnMps
from torch.utils._python_dispatch import TorchDispatchMode

from zo_precond import noise
from zo_precond.device_check import check_device, command, kernels, problem, report, speed, steps
from zo_precond.noise import cpu, reference
from zo_precond.optim.rows.update import RowUpdate
from zo_precond.settings.errors import UserError

CPU = torch.device("cpu")
STEPS = [name for name in command.CHECKS if "float" in name]
SPEEDS = [name for name in command.CHECKS if name.startswith("Speed")]
aten = torch.ops.aten


class Faulty(TorchDispatchMode):
    def __init__(self, operation, fault):
        super().__init__()
        self.operation, self.fault = operation, fault

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        return self.fault(result) if func.overloadpacket is self.operation else result


def on_the_device(monkeypatch, mode):
    """A check trains on the CPU first, and then on the device."""
    train, modes = steps._train, [nullcontext(), mode]

    def train_under_mode(*arguments):
        with modes.pop(0):
            return train(*arguments)

    monkeypatch.setattr(steps, "_train", train_under_mode)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(speed, "_SECONDS", 0)


def test_the_cpu_passes(capsys):
    state = torch.get_rng_state()
    assert check_device("cpu")
    text = capsys.readouterr().out
    assert text.count(" ok ") == len(command.CHECKS)
    for expected in (torch.__version__, "bare passes", "MiB", "All checks passed on cpu"):
        assert expected in text
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.gpu
def test_a_gpu_passes_with_no_warning_of_its_context(capsys):
    assert check_device("cuda")
    assert "CUDA context" not in capsys.readouterr().out


def test_an_absent_device_is_refused():
    with pytest.raises(UserError, match="--device is 'gpu'"):
        check_device("gpu")


def test_a_failure_stops_no_other_check_and_names_nobody(monkeypatch, capsys, caplog):
    def broken(_):
        warnings.warn("slow on anns-laptop", stacklevel=1)
        logging.getLogger("library").warning("Failed to load /home/ann/library.so")
        raise OSError("ann cannot write\n/home/ann/.triton/cache")

    monkeypatch.setattr(getpass, "getuser", lambda: "ann")
    monkeypatch.setattr(platform, "node", lambda: "anns-laptop")
    monkeypatch.setattr(command, "CHECKS", {"First": broken, "Second": lambda _: "fine"})
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert not check_device("cpu")
    text = capsys.readouterr().out
    assert "FAILED  OSError at device_check" in text
    for expected in ("<user> cannot write <path>", "slow on <host>", "ok      fine", "1 of 2"):
        assert expected in text
    assert not caplog.records


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("no /opt/secret/lib.so: gone", "no <path>: gone"),
        (r"in C:\Users\Bo van Dam\x.py, line 3", "in <path>, line 3"),
        (r"open 'C:\\Users\\Bo Dam'", "open '<path>'"),
        (r"on \\server\share\x.dll", "on <path>"),
        ("at /Users/Ann Lee/My Work/a.py now", "at <path> now"),
        ("gcc ['-I/Users/Ann Lee/include']", "gcc ['-I<path>']"),
        ("gcc -L/opt/secret/lib failed", "gcc -L<path> failed"),
        ("1 / tr(H) and/or 3/4", "1 / tr(H) and/or 3/4"),
    ],
)
def test_paths_are_left_out(text, expected, monkeypatch):
    monkeypatch.setattr(Path, "home", lambda: Path("/Users/Ann Lee"))
    assert report.anonymous(text) == expected


def test_a_kernel_with_one_wrong_bit_fails(monkeypatch):
    def combine(source, out, *rest):
        reference.combine(source, out, *rest)
        out.view(torch.int16)[-1, -2] ^= 1

    monkeypatch.setattr(cpu, "combine", combine)
    with pytest.raises(report.CheckFailed, match="1 of 17,507 values differ"):
        kernels.check_kernel(CPU)


def test_a_kernel_that_does_not_compile_is_not_hidden(monkeypatch):
    monkeypatch.setitem(noise._KERNELS, "cpu", ("absent", "Numba"))
    with pytest.raises(ImportError):
        kernels.check_kernel(CPU)


def test_plain_torch_fails_where_positions_have_32_bits(monkeypatch):
    compare = kernels._compare

    def narrow(combine):
        return lambda source, out, added, at, *rows: combine(source, out, added, at % 2**32, *rows)

    monkeypatch.setattr(kernels, "_compare", lambda combine, on: compare(narrow(combine), on))
    with pytest.raises(report.CheckFailed, match="values differ"):
        kernels.check_plain_torch(CPU)


@pytest.mark.parametrize("name", STEPS)
def test_steps_fail_on_a_wrong_operation(name, monkeypatch):
    on_the_device(monkeypatch, Faulty(aten.rsqrt, lambda result: 1.5 * result))
    with pytest.raises(report.CheckFailed, match="put down to rounding"):
        command.CHECKS[name](CPU)


@pytest.mark.parametrize("name", STEPS)
def test_steps_pass_with_other_rounding(name, monkeypatch):
    def jitter(result):
        error = torch.finfo(result.dtype).eps * torch.sin(1e4 * result.double())
        return (result * (1 + error)).to(result.dtype)

    on_the_device(monkeypatch, Faulty(aten.silu, jitter))
    assert "from the CPU's" in command.CHECKS[name](CPU)


def test_steps_that_go_nowhere_fail_though_the_cpu_agrees(monkeypatch):
    monkeypatch.setattr(RowUpdate, "write", lambda self, _: self._settings)
    with pytest.raises(report.CheckFailed, match="did not fall"):
        steps.check_steps("copies", torch.float32, CPU)


@pytest.mark.parametrize("name", SPEEDS)
def test_a_measurement_fails_if_the_device_does(name, capsys):
    def exhausted(_):
        raise torch.OutOfMemoryError("no room")

    with Faulty(aten.add_ if "noise" in name else aten.silu, exhausted):
        assert not command._run(name, command.CHECKS[name], CPU)
    assert "FAILED  OutOfMemoryError" in capsys.readouterr().out


def test_the_problem_uses_only_what_mps_has():
    small = problem.Problem(CPU, torch.float32, width=32, layers=1, tokens=6)
    with RefusedOnMps([*small.model.parameters(), *small.batch.values()]) as mode:
        small.losses()
    assert "embedding" in mode.seen
    assert mode.refused == set()
