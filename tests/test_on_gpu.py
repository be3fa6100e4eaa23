"""A process that has hidden the GPUs cannot get them back, so their tests get one of their own."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of torch")
def test_the_tests_that_use_a_gpu_pass(unpinned_environment):
    def python(*arguments):
        options = {"env": unpinned_environment | {"ON_GPU": "1"}, "cwd": Path(__file__).parents[1]}
        return subprocess.run([sys.executable, *arguments], **options).returncode

    if python("-c", "import torch; exit(not torch.cuda.is_available())"):
        pytest.skip("needs a CUDA device")
    assert python("-m", "pytest", "--quiet", "-m", "gpu") == 0
