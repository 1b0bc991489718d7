"""What the user states: models, designs and problems."""
