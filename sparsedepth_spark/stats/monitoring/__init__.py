"""Who has changed: new visits against each subject's own past, and what everyone shares."""
