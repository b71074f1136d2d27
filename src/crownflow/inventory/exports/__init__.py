"""The inventory in formats for spreadsheets, GIS programs, web maps and DeepForest."""
