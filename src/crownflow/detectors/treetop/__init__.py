"""Treetops by a fully convolutional network that learns from a height rule (Xiao, Qin and Huang)."""
