import bz2
import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from zo_precond.estimation import read_matrix_market

BANNER = "%%MatrixMarket matrix coordinate real general\n"
TEXT = BANNER + "% café\n2 2 3\n1 1 1.5e+03\n2 1 -2\n2 2 .25\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "matrix.mtx"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        matrix = read_matrix_market(path)
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix.numpy()

    return read_content


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize(
    ("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)]
)
def test_reads_what_scipy_writes(tmp_path, read, form, dtype, symmetry, sign):
    base = (10 * np.random.default_rng(0).normal(size=(4, 4))).astype(dtype)
    matrix = base + sign * base.T
    scipy.io.mmwrite(tmp_path / "written.mtx", form(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(read((tmp_path / "written.mtx").read_bytes()), matrix)


def test_a_pattern_is_ones(read):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n"
    assert read(text).tolist() == [[1, 1], [1, 0]]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \n\n").replace(" ", "\t"),
        TEXT.upper(),
        TEXT.replace("1.5e+03", "+1.5D+03"),
        TEXT.rstrip() + " ",
        "\n" + TEXT + "% the end",
        gzip.compress(TEXT.encode(), mtime=0),
        bz2.compress(TEXT.encode()),
    ],
    ids=range(12),
)
def test_other_spellings_give_the_same_matrix(read, content):
    assert read(content).tolist() == [[1500, 0], [-2, 0.25]]


BAD = {
    "Missing banner": "",
    "Not a Matrix Market file": "1,2\n3,4\n",
    "Invalid|EOF": BANNER,
    "2 × 3": BANNER + "2 3 0\n",
    "0 × 0": "%%MatrixMarket matrix array real general\n0 0\n",
    "complex": TEXT.replace("real", "complex"),
    "10,000,000 rows": BANNER + "10000001 10000001 1\nnever read",
    "with 99,999,999,999 entries": BANNER + "2 2 99999999999\n",
    "with 10,000,000,000 entries": "%%MatrixMarket matrix array real general\n100000 100000\n",
    "entry 1 is '1 1 1,5e": TEXT.replace("1.5", "1,5"),
    "entry 2 is '2 1 nan'": TEXT.replace("-2", "nan"),
    "entry 2 is '2 1 1 500'": TEXT.replace("-2", "1 500"),
    "entry 2 is '2 1 1.5.3'": TEXT.replace("-2", "1.5+3"),
    "entry 3 is": TEXT.replace(".25", "1\0"),
    "infinity": TEXT.replace("-2", "1e999"),
    "index out of bounds": TEXT.replace("2 1 -2", "0 1 -2"),
    "fewer than 3 entries": "%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n",
    "more than 3 entries": TEXT + "1 2 1\n",
    "both sides": BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n",
    "ended before": gzip.compress(TEXT.encode())[:-12],
    "Not a Matrix": "x" * 200_000,
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_by_name(read, message):
    with pytest.raises(ValueError, match=f"matrix.mtx: .*({message})"):
        read(BAD[message])
