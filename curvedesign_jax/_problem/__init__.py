"""What the user states: models, groups, designs and comparisons."""
