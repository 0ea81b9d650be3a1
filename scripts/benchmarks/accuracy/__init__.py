"""The sections that measure whether answers are right."""
