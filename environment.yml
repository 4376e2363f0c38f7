# conda env create -f environment.yml
name: heta-pyg
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pytorch>=2.6
  - pytorch_geometric>=2.7
  - pytorch_scatter
  - pytorch_sparse
  - networkx>=3.0
  - numba>=0.61
  - ogb>=1.3.6
  - pip
  - pip:
      - --editable .[demo]
