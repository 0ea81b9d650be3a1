"""What the stages need of an engine, and the two engines: in memory, and on Spark."""
