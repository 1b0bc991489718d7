"""What a curve is, and its noise. Planning and analysis both stand on this."""
