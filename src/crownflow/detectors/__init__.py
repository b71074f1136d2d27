"""One module a method. Each maps the layers of a tile to a table of trees."""
