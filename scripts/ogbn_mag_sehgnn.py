"""SeHGNN on ogbn-mag, in one stage: ten runs of 200 epochs.

python scripts/ogbn_mag_sehgnn.py --root DIR --out RUN [any option of heta train]
"""

import sys

from heta_pyg.cli import main

if __name__ == "__main__":
    main(["train", "ogbn-mag", "--recipe", "ogbn-mag-sehgnn", "--runs", "10", *sys.argv[1:]])
