"""Running a fitted model again, at draws of its sites: for new rows, and for units that are left out."""
