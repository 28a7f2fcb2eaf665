"""All that knows of several processes. A fit in one process never imports it."""
