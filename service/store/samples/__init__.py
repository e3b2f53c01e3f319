"""Sample storage: writing, reading, the packed archive, chart rollups and retention."""
