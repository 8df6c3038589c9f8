"""Pictures and words: the progress display and the HTML report."""
