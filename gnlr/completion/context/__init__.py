"""What a model keeps of times and features, and how it uses them."""
