"""Score compression, or MOPED, with the rough covariances that choose its summaries."""
