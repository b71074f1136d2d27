"""Centres and crowns from height and imagery together, by one compact network."""
