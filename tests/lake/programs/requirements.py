"""Prints the libraries that the project needs, but for PySpark, of which each stack has its own."""

from importlib.metadata import requires

if __name__ == "__main__":
    for line in requires("sparsedepth-spark"):
        if "extra ==" not in line and not line.startswith("pyspark"):
            print(line)
