"""`--measure-col` and `--measures`: the pipeline once for each measure, coupled between its two
halves, and then one verdict a subject."""
