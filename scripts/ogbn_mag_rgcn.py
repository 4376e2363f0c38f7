"""The leaderboard's R-GCN with neighbor sampling on ogbn-mag: ten runs of three epochs.

python scripts/ogbn_mag_rgcn.py --root DIR --out RUN [any option of heta train]
"""

import sys

from heta_pyg.cli import main

if __name__ == "__main__":
    main(["train", "ogbn-mag", "--recipe", "ogbn-mag-rgcn", "--runs", "10", *sys.argv[1:]])
