"""The tree table, crown outlines, merging and export."""
