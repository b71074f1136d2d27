"""Weinstein et al. (2019): crown boxes from RGB, by a RetinaNet that first learns from the LiDAR's crowns."""
