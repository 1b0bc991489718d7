"""What a trial would say: `simulate`, `sample_size` and `simulated_design`."""
