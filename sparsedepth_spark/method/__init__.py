"""The method from end to end, on either engine, and what it returns."""
