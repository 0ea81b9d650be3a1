"""One file a stage. Each moves blocks of subjects to `core` functions, on either engine."""
