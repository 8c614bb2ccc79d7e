import json
import subprocess
import sys

from conftest import ROOT

from isoem.runtime import compiling, jit
from isoem.runtime.arrays import sort_by_key


def test_the_list_of_kernels_is_current():
    """If this fails, run: python tests/kernel_types.py > src/isoem/runtime/kernel_types.json"""
    printed = subprocess.run([sys.executable, ROOT / "tests/kernel_types.py"], capture_output=True, check=True).stdout
    assert json.loads(printed) == compiling._listed()


def test_the_listed_types_are_just_those_that_a_run_uses(bench, bam):
    assert bench.quantify(bam).status == 0
    used = [(kernel, signature) for kernel, signature in compiling.listed_signatures() if kernel.signatures]
    assert len(used) > 25
    assert not [kernel for kernel, signature in used if signature not in kernel.signatures]


def test_a_kernel_is_claimed_only_while_it_is_compiled():
    sort_by_key._cache._claim()
    assert jit.is_being_compiled(sort_by_key)
    sort_by_key._cache._release()
    assert not jit.is_being_compiled(sort_by_key)
