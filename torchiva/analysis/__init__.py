"""What a recording holds: its noise floor, its activity and the faults of its channels."""
