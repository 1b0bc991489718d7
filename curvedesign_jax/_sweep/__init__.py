"""Tables of scenarios, solved in chunks."""
