def species_columns():
    return []
