"""What may follow any detector."""
