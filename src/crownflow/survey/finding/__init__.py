"""Which files a survey has, which layer each belongs to, and copies of those that cannot be read as they are."""
