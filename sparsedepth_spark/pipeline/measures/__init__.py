"""`--measure-col` and `--measures`: the pipeline once for each measure, coupled between its two
halves, and then one depth and p-value a subject."""
