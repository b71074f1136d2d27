def row_columns():
    return []


def row_layers():
    return []
