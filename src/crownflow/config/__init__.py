"""The sections that the other packages declare, gathered into one typed model."""
