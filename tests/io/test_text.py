"""CSV as people save it gives the clean file's rows, or a message that names the flag."""

import gzip
import re

import pandas as pd
import pytest

from sparsedepth_spark import InputError
from sparsedepth_spark.engines.memory import MemoryEngine
from sparsedepth_spark.engines.spark.engine import SparkEngine
from sparsedepth_spark.engines.spark.reading import python_files
from sparsedepth_spark.pipeline.ingest.cleaning import Ingester, ingest
from sparsedepth_spark.settings import Settings

CLEAN = "id,time,value\n007,1,0.5\n7,2,1234.25\né,1,-3\n7,3,NA\n"
ROWS = [("007", 1, 0.5), ("7", 2, 1234.25), ("é", 1, -3)]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

LONG = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "excel": f"sep=;\nKlinik März;;\n;;\n{EUROPEAN};;\n\n".replace("1234", "1.234").encode(
        "cp1252"
    ),
    "title": f"Visits, by id, time\n\n{CLEAN}".encode(),
    "total row": f"{CLEAN}Total,7,1231.75\n".encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "padded": CLEAN.replace(",", " , ").replace("id", " ID").replace("NA", "#N/A").encode(),
    "thousands": CLEAN.replace("1234.25", ' "1,234.25"').replace("-3", "−3").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("value,", "value").encode(),
    "R write.table": (
        '"id" "time" "value"\n"1" "007" 1 0.5\n"2" "7" 2 1234.25\n"3" "é" 1 -3\n'
    ).encode(),
}
WIDE = {
    "R": '"","1","2"\n"007",0.5,NA\n"7",NA,1234.25\n"é",-3,NA\n',
    "prefixed": "Title\nid;day_1;day_2;site\n007;0,5;;a\n7;;1234,25;b\né;-3;;c\n",
}


def rows_of(engine, path, **settings):
    settings = Settings(input=path, **settings)
    try:
        source = engine.read(settings)
        subjects, _ = ingest(source, Ingester(source.layout, settings, None, None), keep=False)
        blocks = subjects.map(lambda own: [own]).sum()
    finally:
        engine.close()
    return sorted(
        (own.ids[owner].as_py(), time, value)
        for own in blocks
        for owner, time, value in zip(own.data.owners, own.data.times, own.data.values, strict=True)
    )


def read(tmp_path, content, **settings):
    (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return rows_of(MemoryEngine(), tmp_path / "in.csv", **settings)


@pytest.mark.parametrize("variant", LONG)
def test_long_variants(variant, tmp_path):
    assert read(tmp_path, LONG[variant]) == ROWS


@pytest.mark.parametrize("variant", WIDE)
def test_wide_variants(variant, tmp_path):
    assert read(tmp_path, WIDE[variant], layout="wide") == ROWS


@pytest.mark.parametrize("variant", ["utf-16 tabs", "excel", "gzip"])
@pytest.mark.parametrize("large", [False, True])
def test_spark_reads_them_alike_whole_or_by_lines(spark, variant, large, tmp_path, monkeypatch):
    if large:
        monkeypatch.setattr(python_files, "SPLIT_BYTES", 10)
    path = tmp_path / ("a [1] {x}%20.csv.gz" if variant == "gzip" else "no extension*")
    path.write_bytes(LONG[variant])
    assert rows_of(SparkEngine(spark), path) == ROWS


def test_a_partitioned_folder_of_files_with_different_column_orders(engine, request, tmp_path):
    for time, text in ((1, "id,value\n007,0.5\né,-3\n"), (2, "Value;ID\n1234.25;7\n")):
        (tmp_path / f"time={time}").mkdir()
        (tmp_path / f"time={time}" / "rows.csv").write_text(text)
    (tmp_path / "_SUCCESS").write_text("")
    own = SparkEngine(request.getfixturevalue("spark")) if engine == "spark" else MemoryEngine()
    assert rows_of(own, tmp_path) == ROWS


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-01", "2024-02-13 12:00:00"),
        ("2024-02-01T01:00:00+01:00", "2024-02-13T12:00:00Z"),
        ("01/02/2024", "13/02/2024 12:00"),
        ("2/1/24", "2/13/24 12:00 PM"),
        ("1.2.2024", "13.2.2024 12:00"),
        ("2024/2/1", "2024/2/13 12:00"),
        ("01-Feb-2024", '"February 13, 2024 12:00"'),
    ],
)
def test_dates_are_days_since_1970(cells, tmp_path):
    start = (pd.Timestamp("2024-02-01") - pd.Timestamp("1970-01-01")).days
    rows = read(tmp_path, f"id,time,value\na,{cells[0]},1\na,{cells[1]},2\n")
    assert rows == [("a", start, 1), ("a", start + 12.5, 2)]


@pytest.mark.parametrize(
    ("text", "message", "setting", "expected"),
    [
        ("a;02/01/1970;1", "--date-order", {"date_order": "mdy"}, (31, 1)),
        ("a;1;1,234", "--decimal", {"decimal": "comma"}, (1, 1.234)),
        ("a;1;1.234", "--decimal", {"decimal": "comma"}, (1, 1234)),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(
    text, message, setting, expected, tmp_path
):
    with pytest.raises(InputError, match=message):
        read(tmp_path, f"id;time;value\n{text}\n")
    assert read(tmp_path, f"id;time;value\n{text}\n", **setting) == [("a", *expected)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "8,1\n", "'8,1' has 2 fields"),
        (CLEAN + '8,1,"2\n9,1,2\n', "never closed"),
        ("id;time;value\na;1;0,5\nb;1;0.5\n", "mixed"),
        ("id,time,value\na,13/01/2024,1\na,01/13/2024,1\n", "not a date"),
        ("id,time,value\na,2024-01-01 10:00 CST,1\n", "not a date"),
        ("id,value,time,value\na,1,1,1\n", "2 columns are named"),
        (CLEAN.encode() + b"\xff,1,2\n", "stray byte in line 6"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "damaged gzip"),
        ("\n\n", "is empty"),
    ],
)
def test_what_is_broken_is_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, content)
