# Python and torch without CUDA. `pip install .` adds the rest: see docs/install.md.
name: crownflow
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - pytorch-cpu>=2.9
  - torchvision>=0.24
