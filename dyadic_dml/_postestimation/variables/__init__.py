"""What a formula's variables are, and how the design changes when one of them does."""
