"""What all steps run on: compiled kernels (`jit`, `compiling`, `bits`), threads, memory, and small array tools."""
