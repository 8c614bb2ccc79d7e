"""Print src/isoem/runtime/kernel_types.json: the kernels that the example needs, in order, with their argument types.

python tests/kernel_types.py > src/isoem/runtime/kernel_types.json
"""

import json
import tempfile
from pathlib import Path

from numba.core.dispatcher import Dispatcher

import isoem
from isoem.runtime import compiling

EXAMPLES = Path(__file__).parent.parent / "examples"


def main():
    used = {}
    compile_for = Dispatcher._compile_for_args

    def record(kernel, *arguments, **keywords):
        """numba calls this on the first call from Python, whether it then compiles or loads."""
        used.setdefault(compiling.name_of(kernel), [compiling.described(kernel.typeof_pyval(own)) for own in arguments])
        return compile_for(kernel, *arguments, **keywords)

    Dispatcher._compile_for_args = record
    with tempfile.TemporaryDirectory() as folder:
        isoem.quantify(EXAMPLES / "sample.bam", EXAMPLES / "genes.gtf", output=folder, threads=1)
    lines = [f"{json.dumps(name)}: {json.dumps(types, separators=(',', ':'))}" for name, types in used.items()]
    print("{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    main()
