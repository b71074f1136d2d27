"""The second phase of TIMBER: a small network that tells trees from roofs, after any detector."""
