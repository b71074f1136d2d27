# The `pdal` command, for the setting `pdal_pipeline`.
name: crownflow-pdal
channels:
  - conda-forge
  - nodefaults
dependencies:
  - pdal >=2.6
