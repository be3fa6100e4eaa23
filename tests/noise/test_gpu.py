"""The Triton kernel equals the reference, under Triton's interpreter and on a GPU if any."""

import importlib.util
import itertools
import re
import subprocess
import sys
import types
import warnings
from pathlib import Path

import pytest
import torch

from zo_precond import noise as dispatch
from zo_precond.noise import DTYPES, Noise, derive_key, reference

triton = pytest.importorskip("triton")

CUDA = pytest.param("cuda", marks=pytest.mark.gpu)
DISTRIBUTIONS = ["sign", "gaussian"]
BITS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def load_backend(interpret):
    """A copy of the module of its own: Triton chooses how to run a kernel as it is defined."""
    spec = importlib.util.find_spec("zo_precond.noise.gpu")
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TRITON_INTERPRET", str(int(interpret)))
        spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module", params=["interpreter", CUDA])
def backend(request):
    interpret = request.param == "interpreter"
    return load_backend(interpret).combine, "cpu" if interpret else "cuda"


@pytest.fixture(autouse=True)
def language_restored():
    """Triton 3.3's interpreter leaves its patches on the language, and then nothing compiles."""
    tl = triton.language
    owners = [tl, tl.core, tl.math, tl.tensor, tl.dtype]
    saved = [dict(vars(owner)) for owner in owners]
    yield
    for owner, before in zip(owners, saved, strict=True):
        for name, value in list(vars(owner).items()):
            if name in before and value is not before[name]:
                setattr(owner, name, before[name])
            elif name not in before and isinstance(owner, type):
                delattr(owner, name)


def make_noise(distribution, directions=3, size=0.1, keep=0.999):
    keys = (2**64 - 1, *(derive_key(k) for k in range(1, directions)))[:directions]
    coefficients = tuple(size * (-1.1) ** k for k in range(directions))
    return Noise(keys, coefficients, distribution, keep, rounding_key=derive_key(99))


def weights(rows, columns, dtype):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(rows, columns, generator=generator, dtype=torch.float64).to(dtype)


def assert_same_bits(actual, expected):
    actual, bits = actual.cpu(), BITS[expected.element_size()]
    # Which NaN comes out of float32 or float64 arithmetic is up to the processor.
    free = actual.isnan() & expected.isnan() & (bits != torch.int16)
    assert torch.equal(actual.view(bits)[~free], expected.view(bits)[~free])


def check(backend, source, noise, offset=0, rows=None, dtype=None, columns=slice(None)):
    combine, device = backend
    shape = (len(source if rows is None else rows), source[:, columns].shape[1])
    expected = torch.empty(shape, dtype=dtype or source.dtype)
    reference.combine(source[:, columns], expected, noise, offset, rows)
    padded = torch.full((expected.numel() + 2,), 7, dtype=expected.dtype, device=device)
    out, copy = padded[1:-1].view(shape), source.to(device, copy=True)
    combine(copy[:, columns], out, noise, offset, None if rows is None else rows.to(device))
    assert_same_bits(out, expected)
    assert_same_bits(copy, source)
    assert padded[0] == padded[-1] == 7


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize(("source", "out"), list(itertools.product(DTYPES, DTYPES)), ids=str)
def test_every_pair_of_dtypes(backend, source, out, distribution):
    check(backend, weights(3, 501, source), make_noise(distribution), offset=37, dtype=out)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("offset", [0, 1, *(2**power - 45 for power in (31, 32, 33, 37, 62))])
def test_positions_past_32_bits(backend, offset, distribution):
    check(backend, weights(1, 100, torch.bfloat16), make_noise(distribution), offset)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("rows", [None, [4, 0, 4]])
@pytest.mark.parametrize("columns", [slice(None), slice(3, 2055), slice(5, 6)], ids=str)
def test_chosen_rows_and_columns(backend, rows, columns, distribution):
    rows = None if rows is None else torch.tensor(rows)
    noise = make_noise(distribution, directions=1, keep=1.0)
    check(backend, weights(5, 2064, torch.float16), noise, 11, rows, columns=columns)


@pytest.mark.parametrize(("pitch", "offset"), [(2080, 0), (2080, 31), (2079, 0)])
def test_rows_that_start_inside_a_word_reach_into_another_block(backend, pitch, offset):
    source = weights(2, pitch, torch.bfloat16)
    check(backend, source, make_noise("sign", directions=1), offset, columns=slice(2048))


@pytest.mark.parametrize("directions", [0, 1, 19])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_updating_in_place(backend, dtype, directions):
    combine, device = backend
    expected, noise = weights(7, 99, dtype), make_noise("sign", directions, size=1e-5)
    actual = expected.to(device, copy=True)
    reference.combine(expected, expected, noise, 5)
    combine(actual, actual, noise, 5)
    assert_same_bits(actual, expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("size", "keep"), [(0.0, 1.0), (1e-40, 0.7), (2e-8, 1.0003)])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_every_half_precision_value(backend, dtype, size, keep):
    """Subnormal numbers, both zeros, the largest numbers, infinities and NaNs among them."""
    values = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype)[None]
    check(backend, values, make_noise("sign", 1, size, keep))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("out", DTYPES, ids=str)
def test_the_extremes_of_float64(backend, out):
    sizes = [0.0, 5e-324, 1e-42, 3e-8, 65519.0, 1e5, 3.4e38, 1e300, torch.inf, torch.nan]
    values = torch.tensor([sizes, [-size for size in sizes]], dtype=torch.float64)
    check(backend, values, make_noise("gaussian", 1, 1e-320, 1.0), dtype=out)


def compile_for(capability, monkeypatch, *arguments):
    """Take `combine` through Triton's real launcher and compiler, short of the launch itself."""
    from triton.backends.compiler import GPUTarget

    driver = types.SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    monkeypatch.setattr(type(triton.runtime.driver), "active", driver, raising=False)
    monkeypatch.setitem(vars(triton.runtime.driver), "active", driver)  # As Triton 3.3 keeps it.
    gpu, compiled = load_backend(interpret=False), []
    run = gpu.combine_kernel.run
    gpu.combine_kernel.run = lambda *a, **k: compiled.append(run(*a, **k | {"warmup": True}))
    gpu.combine(*arguments)
    return compiled[0]


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize(
    ("dtype", "out_dtype", "width", "offset", "rows"),
    [
        (torch.float32, torch.float32, 64, 0, None),
        (torch.bfloat16, torch.bfloat16, 64, 2**40, None),
        (torch.float16, torch.float16, 1, 1, [1]),
        (torch.float64, torch.float64, 7, 2**31, [1]),
        (torch.float32, torch.bfloat16, 64, 3, [1]),
    ],
    ids=str,
)
def test_compiles_with_no_fused_or_flushing_arithmetic(
    dtype, out_dtype, width, offset, rows, distribution, capability, tmp_path, monkeypatch
):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    source, out = weights(2, width, dtype), weights(1 if rows else 2, width, out_dtype)
    arguments = source, out, make_noise(distribution), offset, rows and torch.tensor(rows)
    compiled = compile_for(capability, monkeypatch, *arguments)
    ptx = compiled.asm["ptx"]
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
    assert f".target sm_{capability}" in ptx
    # An add or a multiply with no explicit rounding mode is one that the assembler may fuse.
    arithmetic = set(re.findall(r"\b(?:fma|mad|mul|add|sub)[.\w]*\.f(?:32|64)\b", ptx))
    assert arithmetic
    assert all(re.fullmatch(r"(mul|add|sub)\.rn\.f\d\d", name) for name in arithmetic), arithmetic
    assert ".ftz" not in ptx


@pytest.mark.parametrize(("directions", "most"), [(1, 33), (8, 85)], ids=["probe", "update"])
def test_instructions_for_each_weight(directions, most, tmp_path, monkeypatch):
    """Counted in the machine code for sm_80. `pytest -s` shows the count."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    source = weights(2, 4096, torch.bfloat16)
    compiled = compile_for(80, monkeypatch, source, source, make_noise("sign", directions), 2**33)
    (tmp_path / "cubin").write_bytes(compiled.asm["cubin"])
    disassembler = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    command = [disassembler, "-sass", tmp_path / "cubin"]
    listing = re.findall(
        r"/\*(\w{4})\*/\s+(?!NOP)(\S.*);", subprocess.check_output(command, text=True)
    )
    jumps = [(int(at, 16), re.search(r"BRA.*0x(\w+)", text)) for at, text in listing]
    loops = [(at - int(to[1], 16)) // 16 + 1 for at, to in jumps if to and int(to[1], 16) < at]
    # The one loop is over the directions after the first, and is listed once.
    assert len(loops) == (directions > 1)
    executed = len(listing) + sum(loops) * (directions - 2)
    threads = 32 * compiled.metadata.num_warps
    each = executed * threads / load_backend(interpret=False).BLOCK
    print(f"{each:.1f} instructions a weight")
    assert each <= most
    assert compiled.metadata.shared == 0


def test_probes_upload_nothing_and_share_one_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    source, kernels = weights(2, 64, torch.float32), set()
    for key, size, offset in [(1, 0.0, 0), (16, -0.1, 2**31), (2**63 + 5, 1e-45, 2**40)]:
        noise = Noise((key,), (size,), rounding_key=key)
        compiled = compile_for(80, monkeypatch, source, source, noise, offset)
        assert compiled.src.signature["extra_terms"] == "constexpr"  # It is None.
        kernels.add(compiled.hash)
    assert len(kernels) == 1


@pytest.mark.gpu
def test_nothing_waits_for_the_device():
    gpu, noise = load_backend(interpret=False), make_noise("gaussian")
    source = weights(64, 64, torch.bfloat16).cuda()
    gpu.combine(source, source, noise, 0)  # Compiles, and uploads the table of quantiles.
    torch.cuda.set_sync_debug_mode("error")
    try:
        gpu.combine(source, source, noise, 0)
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("fault", ["missing", "failing"])
@pytest.mark.parametrize("device", ["cpu", CUDA])
def test_torch_takes_over_with_one_warning(fault, device, monkeypatch):
    monkeypatch.setattr(dispatch, "_KERNELS", {device: dispatch._KERNELS["cuda"]})
    monkeypatch.setattr(dispatch, "_backends", {})
    if fault == "missing":
        monkeypatch.delitem(sys.modules, "zo_precond.noise.gpu", raising=False)
        monkeypatch.setitem(sys.modules, "triton", None)
    else:

        def combine(*_):
            raise RuntimeError("no C compiler")

        monkeypatch.setitem(
            sys.modules, "zo_precond.noise.gpu", types.SimpleNamespace(combine=combine)
        )
    expected, noise = weights(4, 9, torch.bfloat16), make_noise("gaussian")
    actual = expected.to(device, copy=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            reference.combine(expected, expected, noise, 3)
            dispatch.combine(actual, actual, noise, 3)
    assert_same_bits(actual, expected)
    assert ["Triton kernel is unavailable" in str(warning.message) for warning in caught] == [True]
