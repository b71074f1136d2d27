"""What a survey holds and what a run would make of it, without running anything."""
