"""What the methods that use torch share: devices, crops, the training loop and weights."""
