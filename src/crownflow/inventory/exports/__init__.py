"""The inventory in formats for spreadsheets, web maps and DeepForest."""
