"""What a user asks of a design: solve, certify, evaluate and round."""
