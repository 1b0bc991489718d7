"""The search for optimal designs, and what is derived from them."""
