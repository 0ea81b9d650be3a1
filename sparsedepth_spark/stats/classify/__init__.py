"""Subjects in labelled classes: whether the classes differ, and which one a subject is in."""
