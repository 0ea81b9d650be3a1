"""Reading observations, and storing and loading results. Nothing here imports pyspark."""
