"""SeHGNN on one of HGB's sets, five times as its protocol asks.

python scripts/hgb_sehgnn.py hgb:NAME --root DIR --out RUN [any option of heta train]
"""

import sys

from heta_pyg.cli import main

if __name__ == "__main__":
    main(["train", "--recipe", "hgb-sehgnn", "--runs", "5", *sys.argv[1:]])
