"""What methods are made of: starts, directions, steps, priors and small dense algebra."""
