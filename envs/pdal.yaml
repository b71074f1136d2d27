# The `pdal` command, for the setting `pdal_pipeline`.
name: crownflow-pdal
channels:
  - conda-forge
dependencies:
  - pdal >=2.6
