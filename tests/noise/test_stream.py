import hashlib
import itertools
import math
import os
import subprocess
import sys

import pytest
import torch
from scipy import stats

from zo_precond.noise import DTYPES, Noise, combine, cpu, derive_key, reference
from zo_precond.noise.stream import gaussian_table

HALF = [torch.bfloat16, torch.float16]


def draw(key, count, distribution="sign", offset=0):
    out = torch.zeros(1, count, dtype=torch.float64)
    combine(out, out, Noise((key,), (1.0,), distribution), offset)
    return out[0]


def same_bits(first, second):
    return torch.equal(first.view(torch.uint8), second.view(torch.uint8))


@pytest.mark.parametrize("distribution", ["sign", "gaussian"])
@pytest.mark.parametrize(("source_dtype", "out_dtype"), list(itertools.product(DTYPES, DTYPES)))
def test_kernel_equals_reference(distribution, source_dtype, out_dtype):
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(7, 2500, generator=generator) * torch.logspace(-8, 4, 2500)
    source = matrix.to(source_dtype)[:, 3:2490]
    keys = tuple(derive_key(i) for i in range(3))
    noise = Noise(keys, (1e-7, -3e-6, 2e-7), distribution, 0.999, derive_key(9))
    # The last two offsets carry the counters of halves and of signs over 2³².
    for offset, rows in itertools.product(
        [0, 13, 2**33 - 4000, 2**37 - 4000], [None, torch.tensor([6, 0, 6, 2])]
    ):
        fast, plain = torch.empty(2, 7 if rows is None else 4, 2487, dtype=out_dtype)
        cpu.combine(source, fast, noise, offset, rows)
        reference.combine(source, plain, noise, offset, rows)
        assert same_bits(fast, plain)


def test_thread_count_changes_nothing():
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        serial = draw(5, 300_001, offset=7)
        torch.set_num_threads(3)
        assert torch.equal(draw(5, 300_001, offset=7), serial)
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


def test_stream_is_the_one_that_stored_runs_were_made_with():
    digest = hashlib.sha256(gaussian_table(torch.device("cpu")).numpy().tobytes())
    for distribution in ["sign", "gaussian"]:
        digest.update(draw(derive_key(1, 2, 3), 1000, distribution, 2**40 + 5).numpy().tobytes())
    for dtype in HALF:
        out = torch.ones(1, 1000, dtype=dtype)
        combine(out, out, Noise((1,), (1e-3,), rounding_key=2), 3)
        digest.update(out.view(torch.int16).numpy().tobytes())
    assert digest.hexdigest()[:16] == "1a6609a30305c2ac"


@pytest.mark.parametrize("distribution", ["sign", "gaussian"])
def test_no_correlation_along_the_stream_or_between_neighbouring_keys(distribution):
    count = 1 << 18
    keys = [derive_key(0, step) for step in range(8)] + [0, 1, 2, 1 << 32, 2 << 32]
    draws = [draw(key, count, distribution) for key in keys]
    draws += [draw(keys[0], count, distribution, lag) for lag in (1, 2, 32, 768, 2**33, 2**37)]
    matrix = torch.stack([*draws, torch.ones(count)])
    products = matrix @ matrix.T / count
    assert (products - torch.eye(len(matrix))).abs().max() < 4.5 / math.sqrt(count)


def test_noise_matrix_has_the_spectrum_of_a_random_one():
    singular_values = torch.linalg.svdvals(draw(derive_key(3), 512 * 512).view(512, 512))
    assert singular_values[0] == pytest.approx(2 * math.sqrt(512), rel=0.02)


def test_gaussians_are_gaussian():
    values = draw(derive_key(4), 400_000, "gaussian").numpy()
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert stats.kurtosis(values) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize("backend", [cpu, reference])
@pytest.mark.parametrize("dtype", HALF)
def test_rounding_keeps_every_representable_number(backend, dtype):
    source = torch.arange(-32767, 32768).to(torch.int16).view(dtype)[None]
    out = torch.empty_like(source)
    backend.combine(source, out, Noise((), (), rounding_key=1), 0)
    torch.testing.assert_close(out, source, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", HALF)
@pytest.mark.parametrize("value", [1.0001, -300.03, 3.1e-7, -6.09e-5])
def test_rounding_is_unbiased(dtype, value):
    source = torch.full((1, 200_000), value)
    out = torch.empty_like(source, dtype=dtype)
    combine(source, out, Noise((), (), rounding_key=derive_key(1)), 0)
    low, high = out.unique().tolist()
    assert low < value < high
    assert out.double().mean() == pytest.approx(value, abs=0.004 * (high - low))


def test_kernel_runs_where_no_cache_can_be_written(tmp_path):
    # Root can write anywhere, so Numba is left one place to look, and that is below a file.
    (tmp_path / "file").touch()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    program = (
        "from numba.core.caching import CacheImpl; del CacheImpl._locator_classes[1:]\n"
        "import torch; from zo_precond.noise import Noise, cpu\n"
        "x = torch.zeros(1, 64); cpu.combine(x, x, Noise((1,), (1.0,)), 0)\n"
        "assert x.abs().sum() == 64 and cpu._combine_share.stats.cache_path is None"
    )
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


def test_table_is_as_close_to_the_true_quantiles_as_it_says():
    exact = torch.special.ndtri((torch.arange(65536, dtype=torch.float64) + 0.5) / 65536)
    error = (gaussian_table(torch.device("cpu")) - exact).abs()
    assert error[exact.abs() < 3].max() < 0.003
    assert error.max() < 0.011
