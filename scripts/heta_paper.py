"""The Heta paper's settings, for any model and dataset.

python scripts/heta_paper.py DATA --root DIR --out RUN [any option of heta train]
"""

import sys

from heta_pyg.cli import main

if __name__ == "__main__":
    main(["train", "--recipe", "heta-paper", *sys.argv[1:]])
