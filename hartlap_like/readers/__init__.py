"""From files to arrays. Formats are told apart by content, never by suffix."""
