"""Effects of time: the periods, their posterior, the step that fits them, and the term."""
