"""A seeded, generated survey with known trees."""
