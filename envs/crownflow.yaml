# The dependencies in pyproject.toml, under their conda names.
# Snakemake and its plugins are already running when this is loaded, and add their own version of Python.
name: crownflow
channels:
  - conda-forge
  - nodefaults
dependencies:
  - pip
  - geopandas >=1.0
  - huggingface_hub >=0.30
  - jinja2 >=3.1
  - laspy >=2.6
  - lazrs-python
  - numba >=0.61
  - numpy >=2.0
  - pillow >=10
  - pyarrow >=16
  - pydantic >=2.8
  - pyogrio >=0.10
  - pyproj >=3.6
  - pyyaml >=6
  - rasterio >=1.4
  - safetensors >=0.4
  - scikit-image >=0.24
  - scikit-learn >=1.5
  - scipy >=1.13
  - shapely >=2.1
  - pytorch >=2.9
  - torchvision >=0.24
  - zstandard >=0.22
  - pip:
      - XStatic-Leaflet>=1.9.3,<2
