"""The Spark engine. It uses the DataFrame API only, so it also runs on Spark Connect."""
