# The `pdal` command, for the setting `pdal_pipeline`.
name: crownflow-pdal
channels:
  - conda-forge
dependencies:
  - pdal >=2.6
  - sqlite >=3.46  # an older one overwrites the library that GDAL needs
