"""From a table in any of the layouts that people use to observations, designs or sweep rows."""
