"""`python -m kalmannet_ofdm.native [INSTRUCTION_SET...]` builds the kernels in place."""

import sys

from kalmannet_ofdm.native.compiler import INSTRUCTION_SETS, BuildError, build

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(INSTRUCTION_SETS):
        sys.exit(f"the arguments are instruction sets, by default all of: {' '.join(INSTRUCTION_SETS)}")
    try:
        print(*build(instruction_sets=sys.argv[1:]), sep="\n")
    except (BuildError, OSError) as error:
        sys.exit(str(error))
