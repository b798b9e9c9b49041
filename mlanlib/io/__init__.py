"""Files: PSRFITS archives, templates and tim files."""
