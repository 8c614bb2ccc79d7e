import json
import os
import subprocess
import sys

import numba
from conftest import ROOT

from isoem.runtime import claiming, compiling, jit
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
    assert claiming.is_being_compiled(sort_by_key)
    sort_by_key._cache._release()
    assert not claiming.is_being_compiled(sort_by_key)


WITHOUT_PRIVATE_NAMES = """
import numba, numpy
from isoem.runtime import claiming, jit, linking

linking._NEEDED += ("a_name_that_numba_has_dropped",)
claiming._NEEDED += ("a_name_that_numba_has_dropped",)
numba.core.cpu.CPUTargetOptions = None
from isoem.runtime.arrays import sort_by_key

keys = numpy.array([3, 1, 2])
sort_by_key(keys, keys.copy(), 3)
print(keys, sum(sort_by_key.stats.cache_hits.values()), claiming.is_being_compiled(sort_by_key))
"""


def test_kernels_compile_and_are_cached_without_numbas_private_names(tmp_path):
    def printed():
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", WITHOUT_PRIVATE_NAMES], env=settings, capture_output=True, text=True
        )
        return done.stdout or done.stderr

    assert [printed(), printed()] == ["[1 2 3] 0 False\n", "[1 2 3] 1 False\n"]


def test_a_helper_rounds_the_same_whoever_calls_it_first():
    @jit.inline
    def cancelled(small, large):
        return (small + large) - large

    @jit.subroutine
    def reordering(small, large):
        return cancelled(small, large)

    assert numba.njit(lambda small, large: reordering(small, large))(1.0, 1e100) == 0


def test_a_disabled_compiler_gets_one_line(bench, bam):
    command = [sys.executable, "-m", "isoem", "quantify", bam, "-G", bench.gtf()]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "NUMBA_DISABLE_JIT" in done.stderr
