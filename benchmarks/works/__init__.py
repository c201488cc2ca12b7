"""A module here adds works by listing them in `WORKS`; a peer is one more entry in a work's contenders."""
