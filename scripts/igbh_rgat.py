"""MLPerf's R-GAT on IGBH with 2,983 classes, at the size that is in DIR.

python scripts/igbh_rgat.py --root DIR --out RUN [any option of heta train]
"""

import sys

from heta_pyg.cli import main

if __name__ == "__main__":
    main(["train", "igb-het:2983", "--recipe", "igbh-rgat", *sys.argv[1:]])
