"""Where a scenario's true trajectory comes from: our model, ANDES, or another simulator's files."""
