"""Turning a table of cells, in any common layout, into observations, designs or sweep rows."""
