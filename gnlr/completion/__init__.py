"""Matrix completion: the fit, and the model that it gives."""
