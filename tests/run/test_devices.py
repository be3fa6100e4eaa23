"""`model.device`, with accelerators imitated as far as a CPU allows."""

import shutil
from contextlib import ExitStack

import pytest
import tiny_models
import torch
import yaml
from accelerate import Accelerator
from accelerate.state import AcceleratorState, PartialState
from mps_imitation import RefusedOnMps
from tiny_runs import summary_of
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import PreTrainedModel

from zo_precond.cli import main
from zo_precond.finetune import models
from zo_precond.finetune.config import load_config
from zo_precond.finetune.config.model import ModelConfig
from zo_precond.finetune.config.task import TaskConfig
from zo_precond.finetune.models import loading
from zo_precond.finetune.models.placement import placement_options
from zo_precond.finetune.training.machine.device import choose_device
from zo_precond.finetune.training.machine.processes import Processes
from zo_precond.settings.errors import UserError

HEAD = TaskConfig(kind="classification_head", labels=["a", "b"])


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.delenv("ACCELERATE_USE_CPU", raising=False)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 2)


def test_a_name_chooses_among_the_devices_that_are_there(two_gpus, monkeypatch):
    chosen = [str(choose_device(name)) for name in ("auto", "cpu", "cuda", "cuda:1")]
    assert chosen == ["cuda", "cpu", "cuda", "cuda:1"]
    for name in ("cuda:2", "mps", "gpu"):
        with pytest.raises(UserError, match="one of: auto, cpu, cuda, cuda:0, cuda:1"):
            choose_device(name)
    monkeypatch.setenv("ACCELERATE_USE_CPU", "1")
    assert choose_device("auto").type == "cpu"
    with pytest.raises(UserError, match="ACCELERATE_USE_CPU is set"):
        choose_device("cuda")


class Loading(Exception):
    pass


@pytest.mark.parametrize("command", ["train", "evaluate", "predict", "preview", "replay"])
@pytest.mark.parametrize(("name", "expected"), [("cuda:1", "cuda:1"), ("auto", "cpu")])
def test_every_command_loads_onto_the_chosen_device(
    command, name, expected, job, straight, two_gpus, tmp_path, monkeypatch
):
    def load_model(*_, device, **__):
        raise Loading(str(device))

    monkeypatch.setattr(models, "load_model", load_model)
    if name == "auto":
        monkeypatch.setenv("ACCELERATE_USE_CPU", "1")
    arguments = [job, f"model.device={name}", f"output_dir={tmp_path / 'run'}"]
    if command == "predict":
        arguments += ["--input", job.with_name("train.jsonl"), "--output", tmp_path / "out.csv"]
    elif command == "replay":
        arguments = [straight, "--device", name, "--output", tmp_path / "model"]
    with pytest.raises(Loading, match=f"^{expected}$"):
        main([command, *map(str, arguments)])


def test_a_run_goes_on_with_another_device(train, straight, tmp_path):
    output = shutil.copytree(straight, tmp_path / "run")
    assert train(output, "model.device=cpu", "train.steps=9") == 0
    assert (output / "checkpoint-9").is_dir()


def test_each_run_of_a_process_has_its_own_device(job, monkeypatch):
    gpu = torch.device("mps")  # accelerate asks nothing more of this one.
    monkeypatch.delenv("ACCELERATE_USE_CPU")
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: gpu)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    monkeypatch.setattr(PartialState, "default_device", gpu)
    AcceleratorState._reset_state(reset_partial_state=True)
    Accelerator(mixed_precision="bf16", cpu=True)  # As a Trainer leaves it.
    configs = [load_config(job, [f"model.device={name}"]) for name in ("auto", "cpu", "mps", "cpu")]
    assert [Processes(config).device.type for config in configs] == ["mps", "cpu", "mps", "cpu"]


@pytest.mark.gpu
def test_runs_on_a_gpu_and_on_the_cpu_follow_each_other(train, tmp_path):
    summaries = []
    for number, device in enumerate(["cuda", "cpu", "cuda"]):
        assert train(tmp_path / str(number), f"model.device={device}") == 0
        summaries.append(summary_of(tmp_path / str(number)))
    assert ["peak_device_memory_bytes" in summary for summary in summaries] == [True, False, True]
    losses = [summary["initial"]["loss"] for summary in summaries]
    assert losses == pytest.approx([losses[1]] * 3, rel=1e-3)


def test_device_and_device_map_exclude_each_other(train, tmp_path, capsys):
    assert train(tmp_path, "model.device=cpu", "model.device_map=auto") == 2
    assert "both place the model" in capsys.readouterr().err


@pytest.mark.parametrize(
    "placement",
    [
        ["model.device_map=auto", "model.max_memory={0: 1GiB, 2: 1GiB, cpu: 1GiB}"],
        ["model.device_map={transformer: 2, lm_head: cpu}"],
        ["model.device_map={transformer: 'cuda:2', lm_head: disk}"],
    ],
)
def test_a_gpu_that_is_not_there_is_refused(placement, two_gpus):
    config = load_config(None, placement).model
    with pytest.raises(UserError, match=r"names the GPU (cuda:)?2,.*Use only: 0, 1, cpu, disk"):
        placement_options(config, torch.device("cuda"))


def test_a_run_checks_its_placement(train, tmp_path, capsys):
    assert train(tmp_path, "model.device_map=auto", "model.max_memory={99: 1GiB}") == 2
    assert "model.max_memory names the GPU 99" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("stored", "override", "expected"),
    [
        ("device_map: auto, max_memory: {cpu: 1GB}", "device=cpu", ("cpu", None, {})),
        (
            "device_map: auto, max_memory: {cpu: 1GB}",
            "device=auto",
            ("auto", "auto", {"cpu": "1GB"}),
        ),
        ("device: cpu", "device_map=auto", ("auto", "auto", {})),
    ],
)
def test_an_override_replaces_the_files_placement(stored, override, expected, job, tmp_path):
    values = yaml.safe_load(job.read_text())
    values["model"] |= yaml.safe_load(f"{{{stored}}}")
    (path := tmp_path / "job.yaml").write_text(yaml.safe_dump(values))
    model = load_config(path, [f"model.{override}"]).model
    assert (model.device, model.device_map, model.max_memory) == expected


class UnseededDevice(TorchDispatchMode):
    """Gives torch's lazy device, which computes on the CPU, a generator of its own."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.normal_.default and args[0].device.type == "lazy":
            return args[0].copy_(torch.randn(args[0].shape, generator=torch.Generator()))
        if func is torch.ops.aten.empty_like.default:  # The lazy device has no strided one.
            device = kwargs.get("device", args[0].device)
            return torch.empty(args[0].shape, dtype=args[0].dtype, device=device)
        return func(*args, **(kwargs or {}))


def test_a_new_head_is_the_same_on_any_device(tmp_path, monkeypatch):
    # transformers would look for kernels for the lazy device, and refuse it.
    monkeypatch.setattr(PreTrainedModel, "set_use_kernels", lambda *_, **__: None, raising=False)
    pytest.importorskip("torch._lazy.ts_backend").init()
    config = ModelConfig(name=str(tiny_models.causal(tmp_path, num_hidden_layers=1)))
    expected = models.load_model(config, HEAD, seed=3).model.score.weight
    with UnseededDevice():
        head = models.load_model(config, HEAD, seed=3, device="lazy:0").model.score.weight
    assert head.device.type == "lazy"
    assert torch.equal(head.cpu(), expected)


@pytest.mark.parametrize("fast_device", ["cpu", "cuda"])
def test_the_device_decides_autocast_though_the_host_loads(job, fast_device, monkeypatch):
    monkeypatch.setattr(loading, "has_fast_products", lambda _, device: device.type == fast_device)
    config = ModelConfig(name=str(job.with_name("base")))
    loaded = models.load_model(config, HEAD, device="cuda", keep_on_host=True)
    assert (loaded.model.device.type, loaded.device.type) == ("cpu", "cuda")
    assert loaded.autocasts == (fast_device == "cuda")


@pytest.mark.parametrize("probing", ["rows", "weights"])
def test_a_run_uses_only_what_mps_has(train, tmp_path, monkeypatch, probing):
    load_model, modes = models.load_model, []

    def load_and_watch(*arguments, **options):
        loaded = load_model(*arguments, **options)
        modes.append(stack.enter_context(RefusedOnMps(loaded.model.parameters())))
        if probing == "rows":  # Its small linear algebra is done on the host.
            stack.enter_context(modes[0].with_a_host())
        return loaded

    monkeypatch.setattr(models, "load_model", load_and_watch)
    with ExitStack() as stack:
        assert train(tmp_path, f"optimizer.probing={probing}", "train.steps=1") == 0
    assert "embedding" in modes[0].seen
    assert modes[0].refused == set()
