"""One module or folder a method. `base` is the contract, and `registry` lists the methods."""
