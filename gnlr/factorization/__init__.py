"""What a completed matrix is made of: factors, a likelihood and terms."""
