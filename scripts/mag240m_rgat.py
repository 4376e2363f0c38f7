"""OGB's R-GAT baseline on MAG240M, with its submission files.

python scripts/mag240m_rgat.py --root DIR --out RUN [any option of heta train]
"""

import sys

from heta_pyg.cli import main

if __name__ == "__main__":
    main(["train", "mag240m", "--recipe", "mag240m-rgat", *sys.argv[1:]])
