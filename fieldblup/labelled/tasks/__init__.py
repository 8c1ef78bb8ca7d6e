"""What a field or a model does beside predicting at points: validation, scores, simulation and averages."""
