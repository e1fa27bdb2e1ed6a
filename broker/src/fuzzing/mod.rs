//! What the fuzz targets and their seeded counterparts run.
