"""From the settings and the headers to the jobs of a run. What cannot work is refused here."""
