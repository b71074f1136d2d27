"""The user's fixes to the inventory: reading them, applying them, and making them from edits in a GIS."""
