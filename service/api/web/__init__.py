"""The web page's static files, and the single-file HTML report that reuses them."""
