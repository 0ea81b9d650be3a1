"""What Spark raises, with a JVM in this process or without."""

from pyspark.errors import PySparkException

try:
    from py4j.protocol import Py4JJavaError
except ImportError:  # pyspark-client has no JVM to call
    FAILURES: tuple[type[Exception], ...] = (PySparkException,)
else:
    FAILURES = (PySparkException, Py4JJavaError)


def first_line(error: BaseException) -> str:
    """A Spark or Java error without its stack."""
    cause = getattr(error, "java_exception", None)
    return str(error if cause is None else cause.toString()).strip().split("\n")[0][:400]
