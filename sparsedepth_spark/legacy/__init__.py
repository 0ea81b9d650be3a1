"""What only the published fit and the stored formats 1 to 3 need. Its results must stay."""
