"""What a user states (model, observations, linearizer, stopping rule), and its analysis."""
